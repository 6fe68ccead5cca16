"""A network's Q-function or policy read at one observation, in numpy.

At this size torch spends its time on dispatch, and this path takes a fifth as long. `QFunction`, `Policy` and
`History` are the plain twins. They serve vectors of environments, pictures, a user's trunk, and the oracles
other than the elliptical one.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor, nn

from voql_torch.agent.policy import Policy
from voql_torch.core.backward import VALUE_HEADS
from voql_torch.data.store import Array
from voql_torch.features.history import FADING, GAIN, LIMIT
from voql_torch.features.inputs import GOAL_GAIN, SHARPNESS
from voql_torch.features.neural import NeuralFeatures
from voql_torch.interface.q_function import QFunction, Situation
from voql_torch.lsvi.q_function import LsviQ
from voql_torch.spaces.actions import Code
from voql_torch.spaces.layout import GRID_CODES, Grid

_TWINS: "WeakKeyDictionary[QFunction | Policy, Twin | None]" = WeakKeyDictionary()


def twin_of(owner: QFunction | Policy, count: int = 1) -> "Twin | None":
    """None if torch must serve it, or is faster for this many observations."""
    if count > 5:
        return None
    if owner not in _TWINS:
        _TWINS[owner] = Twin(owner) if _is_covered(owner) else None
    return _TWINS[owner]


def acting_twin(q: QFunction, count: int) -> "ActingTwin | None":
    twin = twin_of(q, count)
    return None if twin is None else ActingTwin(q, twin)


class ActingTwin:
    """`QFunction.values` and `QFunction.remember`, for one step."""

    def __init__(self, q: QFunction, twin: "Twin") -> None:
        self.q, self.twin = q, twin

    def values(self, situations: Sequence[Situation]) -> Sequence[Array]:
        q, twin = self.q, self.twin
        return [
            twin.values(
                state.row, twin.vector(state.row), history, q.head_of(level) if isinstance(q, LsviQ) else 0
            )
            for state, level, history in situations
        ]

    def remember(
        self, situations: Sequence[Situation], actions: Sequence[Code], new: Sequence[bool]
    ) -> Sequence[Array]:
        twin = self.twin
        return [
            twin.remember(history, state.row, twin.vector(state.row), action, flag)
            if len(history)
            else history
            for (state, _, history), action, flag in zip(situations, actions, new, strict=True)
        ]


def _is_covered(owner: QFunction | Policy) -> bool:
    if type(features := owner.features) is not NeuralFeatures:
        return False
    if isinstance(owner, LsviQ):
        elliptical = owner.groups[0].widths[0].whiteners is not None
        if (
            len(owner.groups) > 1
            or owner.config.weights == "arrival"
            or not (owner.optimism.soft_caps and elliptical)
        ):
            return False
    inputs = features.inputs
    return (
        inputs.compact and not inputs.layout.pictures and all(max(s[1:]) <= 16 for s in inputs.image_shapes)
    )


def _host(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def _arrays(module: nn.Module) -> SimpleNamespace:
    """Its parameters and buffers, by name."""
    named = [*module.named_parameters(), *module.named_buffers()]
    return SimpleNamespace(**{name.replace(".", "_"): _host(tensor) for name, tensor in named})


def _places(grid: Grid) -> Array:
    """Where each entry lies in its part of the row, (C, H, W)."""
    places = np.arange(grid.span.start, grid.span.stop)
    if grid.channels_last:
        return places.reshape(grid.height, grid.width, grid.channels).transpose(2, 0, 1)
    return places.reshape(grid.channels, grid.height, grid.width)


def _layer(values: Array, gain: Array, shift: Array) -> Array:
    """LayerNorm and ReLU."""
    values = values - float(values.sum()) / len(values)
    return np.maximum(values * (float(values @ values) / len(values) + 1e-5) ** -0.5 * gain + shift, 0)


def _of_length(vector: Array, length: float) -> Array:
    return vector * (length / max(float(vector @ vector) ** 0.5, 1e-6))


class Twin:
    """It keeps no reference to its owner, so that both can be let go."""

    def __init__(self, owner: QFunction | Policy) -> None:
        features = owner.features
        assert isinstance(features, NeuralFeatures)
        self.whole, inputs, heads = (
            features.whole,
            features.inputs,
            owner.heads if isinstance(owner, QFunction) else owner.head,
        )
        self.actions, self.components = _arrays(features.action_values), features.action_values.components
        self.inputs, self.trunk, self.sketch, self.fourier, self.history = (
            _arrays(getattr(features, name)) for name in ("inputs", "trunk", "sketch", "fourier", "history")
        )
        self.codes, self.size, self.outputs = len(inputs.layout.categories), inputs.size, features.outputs
        *stages, self.linear = map(_arrays, features.trunk.stages)
        cells = [_places(grid).reshape(grid.channels, -1).T.copy() for grid in inputs.code_grids]
        self.planes = planes = [self.codes + _places(grid) for grid in inputs.number_grids]
        windows = [np.lib.stride_tricks.sliding_window_view(places, (3, 3), (1, 2)) for places in planes]
        patches = [w.transpose(1, 2, 0, 3, 4).reshape(w.shape[1] * w.shape[2], -1) for w in windows]
        self.cells = list(zip(cells, stages, strict=False))
        self.patches = list(zip(patches, stages[len(cells) :], strict=True))
        self.cell_places, self.plane_places = (
            np.concatenate([np.zeros(0, int), *(places.ravel() for places in kind)])
            for kind in (cells, planes)
        )
        self.weight = _host(heads.weight[:, :VALUE_HEADS])
        self.offset = _host(heads.offset[:VALUE_HEADS, None])
        self.whiteners: list[Array] = []
        if isinstance(owner, Policy):
            *exceptions, self.penalty = _host(owner.penalty)
            self.penalties = dict(zip(owner.index.keys.tolist(), exceptions, strict=True))
        elif isinstance(owner, LsviQ) and (optimism := owner.optimism).soft_caps:
            self.whiteners = [_host(w.whiteners) for w in owner.groups[0].widths if w.whiteners is not None]
            self.caps = np.array([*optimism.soft_caps, 0], np.float32)[:, None]
            self.shares = np.array([[1, 0], [2, 1], [2, 1], [0, 0]]) * [optimism.optimistic, optimism.outer]
            self.slack = optimism.epsilon * np.array([[1], [3], [-1], [0]])

    def vector(self, row: Array) -> Array:
        """`Parts.vector`."""
        inputs = self.inputs
        vector = np.zeros(self.size, np.float32)
        numbers = np.minimum(np.maximum(row[self.codes :][inputs.numbers], inputs.least), inputs.most)
        vector[: len(numbers)] = (numbers - inputs.centre) * inputs.scale
        if inputs.goals.size:
            desired, achieved = vector[inputs.goals]
            vector[len(numbers) : len(numbers) + len(desired)] = GOAL_GAIN * (desired - achieved)
            uncentred = vector[: len(numbers) + len(desired)].copy()
            uncentred[: len(numbers)] = numbers * inputs.scale
            vector[-len(uncentred) :] = np.tanh(SHARPNESS * uncentred)
        if len(inputs.codes):
            vector[row[inputs.codes].astype(int) % inputs.sizes + inputs.offsets] = 1
        return vector[inputs.columns]

    def _sketch(self, row: Array, vector: Array) -> Array:
        sketch = self.sketch
        flat = np.concatenate([row[self.plane_places], vector]) if self.patches else vector
        projected = flat @ sketch.dense[: len(flat)]
        if self.cells:
            projected += sketch.codes.take(
                row[self.cell_places].astype(int) % GRID_CODES + sketch.offsets, 0
            ).sum(0)
        return (projected - sketch.centre) / sketch.spread

    def values(self, row: Array, vector: Array, history: Array, head: int) -> Array:
        """With their bonuses, (heads, P·M)."""
        trunk = self.trunk
        hidden = trunk.bias + vector @ self.linear.weight[: len(vector)]
        if self.whole and len(history):
            hidden += np.tanh(history) @ trunk.recall
        for places, stage in self.cells:
            codes = row[places.T].astype(int) % GRID_CODES + stage.offsets[:, None]
            hidden += stage.embedding.take(codes, 0).sum(0).ravel() @ stage.weight
        for places, stage in self.patches:
            convolved = row[places] @ stage.kernels_0.reshape(-1, places.shape[1]).T + stage.biases_0
            hidden += np.maximum(convolved, 0).ravel() @ stage.weight
        hidden = _layer(
            _layer(hidden, trunk.gains_0, trunk.shifts_0) @ trunk.second, trunk.gains_1, trunk.shifts_1
        )
        if self.whole:
            weight = self.weight[0]
            return self._by_action(weight[..., :-1] @ hidden + weight[..., -1])

        dense = _of_length(hidden[: self.outputs], 1.0)
        if self.weight.shape[-1] > len(dense):
            fourier = self.fourier
            sketch = self._sketch(row, vector)
            waves = (
                np.sin(sketch / fourier.bandwidth @ fourier.frequencies + fourier.phases) @ fourier.projection
            )
            dense = np.concatenate([dense, _of_length(waves, 1.0)]) * 0.5**0.5
        values = self.weight[head] @ dense + self.offset
        if self.whiteners:
            widths = (
                np.square([matrix @ dense for matrix in self.whiteners]).reshape(2, -1, len(dense)).sum(2)
            )
            widths[0] **= 0.5
            values = values + np.minimum(self.shares @ widths, 1) * (self.caps - values) + self.slack
        return values

    def _by_action(self, coefficients: Array) -> Array:
        """`ActionValues.forward`."""
        actions, real = self.actions, self.components.real
        values = coefficients[:, actions.places]
        values -= (values * actions.shares).sum(2, keepdims=True)
        if real:
            terms = coefficients[:, -real * len(actions.terms) :].reshape(len(values), real, -1)
            values = np.concatenate([values, terms @ actions.terms], 1)
        return values.reshape(len(values), -1) + coefficients[:, :1]

    def code(self, choices: Array) -> Code:
        """`Policy.codes_of`."""
        return (
            int(choices[0]) if self.components.joint else self.actions.codes[np.arange(len(choices)), choices]
        )

    def _action_code(self, action: Code) -> Array:
        """`NeuralFeatures.action_code`."""
        if self.components.joint:
            return self.history.actions[action]
        places, finite = self.actions.places, len(self.actions.places)
        basis = np.zeros(1 + sum(self.components.sizes))
        np.subtract.at(basis, places, self.actions.shares)
        basis[places[:, 0] + action[:finite].astype(int)] += 1
        terms = np.cos(self.actions.orders * np.arccos(action[finite:, None])) - self.actions.means
        basis = np.append(basis, terms / self.actions.orders) / len(action)
        basis[0] = 1
        return basis.astype(np.float32) @ self.history.actions

    def remember(self, history: Array, row: Array, vector: Array, action: Code, new: bool) -> Array:
        if not len(history):
            return history
        present = [np.zeros(len(stage.embedding), np.float32) for _, stage in self.cells]
        for flags, (places, stage) in zip(present, self.cells, strict=True):
            flags[row[places].astype(int) % GRID_CODES + stage.offsets] = 1
        flat = np.concatenate([*present, *(row[places].max((1, 2)) for places in self.planes), vector])
        cue = (flat @ self.history.mix[: len(flat)] - self.history.centre) * self.history.scale
        past = history[len(history) - len(cue) :]
        past = FADING * past + (GAIN if history.any() else self.history.opening) * cue if new else past
        return np.minimum(np.maximum(np.concatenate([self._action_code(action), cue, past]), -LIMIT), LIMIT)
