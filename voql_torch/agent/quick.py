"""A plan read at one state, in numpy: at this size torch spends its time on dispatch.

`Plan.read` and `Plan.estimate` are the plain twin, and serve whatever this path does not cover.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from voql_torch.agent.plan import Plan
from voql_torch.agent.store import Array, Store
from voql_torch.core.backward import UPPER, VALUE_HEADS
from voql_torch.core.heads import Head
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.trunks import Trunk

Read = tuple[Array, Array, Array]
"""One row of a `Reading`."""


def _host(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def _of_length(vector: Array, length: float) -> Array:
    return vector * (length / max(float(vector @ vector) ** 0.5, 1e-6))


class QuickPlan:
    def __init__(self, plan: Plan, store: Store) -> None:
        self.plan, self.store = plan, store
        self._weight, self._table = _host(plan.heads.weight), _host(plan.heads.table)
        self._offset = _host(plan.heads.offset)[:, None]
        self._lowest, self._highest = _host(plan.bounds.lowest)[:, None], _host(plan.bounds.highest)[:, None]
        self._known = [tuple(map(_host, group.known)) for group in plan.groups]
        self._fetched: dict[tuple[int, int], Read] = {}
        optimism, dtype = plan.optimism, self._weight.dtype
        self._caps = None if optimism.soft_caps is None else np.array(optimism.soft_caps, dtype)[:, None]
        self._inner = optimism.optimistic * np.array([[1], [2]], dtype)
        self._outer = optimism.outer * np.array([[0], [1], [-1], [0]], dtype)
        self._slack = optimism.epsilon * np.array([[1], [3], [-1], [0]], dtype)

    def estimate(self, state: int, level: int, widths: int = 2) -> tuple[Array, Array, Array]:
        """`Estimate`'s fit (5, A) and values (4, A), and the widths (2, A), of which `widths` are needed."""
        dense, slots, found = self._read(state, self.plan.group_of(level), widths)
        head = self.plan.head_of(level)
        weight = self._weight[head]
        fit = weight @ dense if dense.ndim == 1 else weight[:, 0] @ dense.T
        fit += self._offset + self._table[head][:, slots]
        values, inner = fit[:VALUE_HEADS] + self._outer * found[1] + self._slack, self._inner * found[0]
        values[UPPER] += inner if self._caps is None else np.minimum(inner, 1) * (self._caps - fit[UPPER])
        return fit, values, found

    def clip(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self._lowest), self._highest)

    def paper_clip(self, values: Array) -> Array:
        """Without f_2's headroom, for where its size matters and not only its order."""
        clipped = self.clip(values)
        clipped[Head.OVER_OPTIMISTIC] = np.minimum(
            clipped[Head.OVER_OPTIMISTIC], self.plan.value_range.cap + 1
        )
        return clipped

    def fetch(self, states: Sequence[int], levels: Sequence[int]) -> None:
        """Reads new states ahead of `estimate`, in one batch for each group."""
        new: dict[int, list[int]] = {}
        for state, group in zip(states, map(self.plan.group_of, levels), strict=True):
            if self._place(state, group) is None:
                new.setdefault(group, []).append(state)
        self._fetched = {
            (state, group): read
            for group, batch in new.items()
            for state, read in zip(batch, self._read_in_torch(batch, group, 2), strict=True)
        }

    def _place(self, state: int, group: int) -> int | None:
        states = self.plan.groups[group].states
        place = state if self.store.pooled else int(np.searchsorted(states, state))
        return place if place < len(states) and states[place] == state else None

    def _read(self, state: int, group: int, widths: int) -> Read:
        if (place := self._place(state, group)) is not None:
            dense, slots, found = self._known[group]
            return dense[place], slots[place], found[place]
        if (read := self._fetched.get((state, group))) is not None:
            return read
        observation = self.store.states["observation"][state]
        if self._network is None or observation < len(self.plan.index.keys):
            return self._read_in_torch([state], group, widths)[0]
        return self._network(self.store.observations["row"][observation], widths)

    def _read_in_torch(self, states: list[int], group: int, widths: int) -> list[Read]:
        rows = self.store.observations["row"][self.store.states["observation"][states]]
        reading = self.plan.read(torch.as_tensor(rows, device=self.plan.heads.weight.device), group, widths)
        return list(zip(*map(_host, reading), strict=True))

    @cached_property
    def _network(self) -> "_Network | None":
        features, widths = self.plan.features, self.plan.groups[0].widths
        if not (isinstance(features, NeuralFeatures) and isinstance(features.trunk, Trunk)):
            return None
        whiteners = [width.whiteners for width in widths if width.whiteners is not None]
        if features.trunk.towers or not whiteners or not self.store.pooled:
            return None
        return _Network(features, features.trunk, whiteners, [width.entry_variance for width in widths])


class _Network:
    """Reads an observation that is not in the data: default trunk, no pictures, elliptical widths."""

    def __init__(
        self, features: NeuralFeatures, trunk: Trunk, whiteners: list[Tensor], entry_variances: list[float]
    ) -> None:
        inputs = features.inputs
        self.centre, self.scale, self.columns = (
            _host(inputs.centre),
            _host(inputs.scale * inputs.emphasis),
            _host(inputs.columns),
        )
        self.offsets, self.sizes, self.size = _host(inputs.offsets), _host(inputs.sizes), inputs.size
        used = len(self.columns)
        first = torch.cat([trunk.weight[:used], features.frequencies[:used] / features.bandwidth], 1)
        self.first = _host(first)
        self.first_bias = _host(torch.cat([trunk.bias, features.phases]))
        self.second, self.second_bias = _host(trunk.output.weight), _host(trunk.output.bias)
        self.projection = _host(features.projection)
        self.trunk_length, self.wave_length = features.trunk_length, features.wave_length
        self.whiteners, self.entry_variances = [_host(whitener) for whitener in whiteners], entry_variances
        self.slots = np.full(len(whiteners[0]) // whiteners[0].shape[1], -1)

    def __call__(self, row: Array, widths: int) -> Read:
        codes = len(self.sizes)
        vector = np.zeros(self.size, np.float32)
        vector[: len(self.centre)] = (row[codes:] - self.centre) * self.scale
        if codes:
            vector[row[:codes].astype(np.int64) % self.sizes + self.offsets] = 1
        first, hidden = vector[self.columns] @ self.first + self.first_bias, self.second.shape[1]
        learned = np.maximum(self.second @ np.maximum(first[:hidden], 0) + self.second_bias, 0)
        fixed = np.sin(first[hidden:]) @ self.projection
        dense = np.concatenate([_of_length(learned, self.trunk_length), _of_length(fixed, self.wave_length)])
        found = np.zeros((2, len(self.slots)), np.float32)
        for i in range(widths):
            whitened = (self.whiteners[i] @ dense).reshape(-1, len(dense))
            found[i] = np.sqrt((whitened * whitened).sum(1) + self.entry_variances[i])
        return dense, self.slots, found
