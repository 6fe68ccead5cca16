"""LSVI's Q-function: every level's heads and bonuses, read at any observation."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from voql_torch.config import Config
from voql_torch.core.backward import VALUE_HEADS
from voql_torch.core.constants import PaperConstants
from voql_torch.core.eluder import eluder_dimension
from voql_torch.core.heads import Head, Heads
from voql_torch.core.optimism import Optimism
from voql_torch.core.variance import paper_sigma_bar, paper_variance
from voql_torch.data.store import Array, State, Store
from voql_torch.features.neural import in_chunks
from voql_torch.features.table import TableIndex
from voql_torch.interface.band import EDGES, Band, Scale, edges_of, thinned
from voql_torch.interface.constants import paper_constants
from voql_torch.interface.data import Data
from voql_torch.interface.q_function import Diagnostics, GreedyHead, MarkovQ, Situation, head_of
from voql_torch.lsvi.dataset import Dataset
from voql_torch.lsvi.radii import Radii, radii
from voql_torch.lsvi.width import Width
from voql_torch.spaces.actions import Code
from voql_torch.spaces.problem import Problem


class StateFeatures(NamedTuple):
    """What the heads need of n observations, whatever their level within one group."""

    features: Tensor
    """φ: (n, d), or (n, A, d) if it depends on the action."""
    slots: Tensor
    """(n, A)."""
    widths: Tensor | None
    """(n, 2, A): weighted and unweighted."""
    terms: tuple[Tensor, Tensor] | None
    """What `Optimism.terms` makes of the widths."""


class Estimate(NamedTuple):
    """In the Q-function's `units`."""

    fit: Tensor
    """(n, 5, A): f̂_1, f̂_2, f̂_−2, the greedy head and ĝ."""
    values: Tensor
    """(n, 4, A): the first four with their bonuses. `bounds.clip` makes them f_1, f_2 and f_−2."""


@dataclass(frozen=True)
class Group:
    """A level or, with pooled data, all of them."""

    widths: tuple[Width, Width]
    """Weighted and unweighted."""
    observations: Array
    """The store's indices of the states that were fitted. For an exact class they are in ascending order."""
    known: StateFeatures
    """Those states' features."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LsviQ(MarkovQ):
    config: Config
    problem: Problem
    store: Store
    index: TableIndex
    groups: Sequence[Group]
    radii: Radii
    optimism: Optimism
    sigma: Array
    """(P,): the σ̄ of each pair that was fitted."""

    @property
    def values_untried_actions(self) -> bool:
        return True

    def head_of(self, level: int) -> int:
        return head_of(level, self.problem.horizon, self.assumptions.action_repeat, len(self.heads.weight))

    def group_of(self, level: int) -> int:
        return min(self.head_of(level), len(self.groups) - 1)

    def read(
        self, rows: Tensor, group: int, bonuses: bool = True, hashes: Tensor | None = None
    ) -> StateFeatures:
        """Give the rows' `hashes` if they are known, since long rows take time to hash."""
        places = self.index(rows) if hashes is None else self.index.find(hashes)
        features, slots = in_chunks(self.features, rows, None), self.index.slots[group, places]
        if not bonuses:
            return StateFeatures(features, slots, None, None)
        widths = torch.stack([width(features, slots) for width in self.groups[group].widths], 1)
        return StateFeatures(features, slots, widths, self.optimism.terms(widths))

    def estimate(self, states: StateFeatures, level: int, rows: slice | Tensor = slice(None)) -> Estimate:
        """At these rows of the states."""
        table = states.slots[rows] if self.assumptions.table else None
        fit = self.heads(states.features[rows], self.head_of(level), table)
        values = fit[:, :VALUE_HEADS]
        if states.terms is not None:
            gain, added = states.terms
            values = torch.addcmul(added[rows], gain[rows], values)
        return Estimate(fit, values)

    def evaluate(self, rows: Tensor, level: int, history: Tensor | None = None) -> Tensor:
        """LSVI does not read the history."""
        return self.estimate(self.read(rows, self.group_of(level)), level).values

    @torch.inference_mode()
    def values(self, situations: Sequence[Situation]) -> Sequence[Array]:
        values: dict[int, Array] = {}
        by_group: dict[int, list[int]] = {}
        for number, situation in enumerate(situations):
            by_group.setdefault(self.group_of(situation.level), []).append(number)
        for group, numbers in by_group.items():
            values |= zip(numbers, self._values_in(group, [situations[n] for n in numbers]), strict=True)
        return [values[number] for number in range(len(situations))]

    def tabulate(self, rows_at: Callable[[int], Tensor], places: Iterable[Tensor | slice]) -> Tensor:
        values, last_group, states = [], None, None
        for level, own in enumerate(places):
            if states is None or self.group_of(level) != last_group:
                last_group = self.group_of(level)
                states = self.read(rows_at(level), last_group)
            values.append(self.estimate(states, level, own).values)
        return torch.cat(values)

    def threshold(self, episode: int, steered: float = 0.0) -> float:
        return radii(self.config, self.problem, self.assumptions, episode).threshold

    def greedy(self) -> GreedyHead:
        return super().greedy()._replace(table=self.index if self.assumptions.table else None)

    def band(self) -> Band:
        """An oracle cannot be saved or exported. So a table's widths are worked into its entries, and dense
        features take the elliptical width, which the other oracles estimate."""
        heads, units, repeat = edges_of(self.heads), self.units, self.assumptions.action_repeat
        # f_2 may lie above the cap, to steer exploration. No value does.
        scale = Scale(units.floor, units.cap, units.span, units.offset)
        if not self.assumptions.table:
            both = [width.whiteners for group in self.groups for width in group.widths]
            whiteners = torch.stack([own for own in both if own is not None]).unflatten(0, (-1, 2))
            positions = None
            if self.problem.pooled and not self.assumptions.exact:
                heads, positions = thinned(heads)
            return Band(self.features, heads, scale, repeat, None, self.optimism, whiteners, positions)

        entries = torch.arange(heads.table.shape[2], device=heads.table.device)[None]
        terms = []
        for group, slots in zip(self.groups, self.index.slots, strict=False):
            own = torch.where(entries <= slots.max(), entries, -1)
            widths = torch.stack([width(group.known.features[:0], own) for width in group.widths], 1)
            terms.append(self.optimism.terms(widths))
        gain, added = (torch.cat(term)[:, EDGES] for term in zip(*terms, strict=True))
        table = gain * (heads.offset[:, None] + heads.table) + added
        return Band(self.features, Heads(heads.weight, None, table), scale, repeat, self.index)

    def lengthened(self, problem: Problem) -> Self:
        return replace(self, problem=problem)

    @torch.no_grad()
    def sigma_on_arrival(self, situation: Situation, action: Code, episode: int) -> float:
        """The paper's σ̄ of the chosen pair, from the Q-function that chose it."""
        if self.config.weights != "arrival":
            return 1.0
        states, (place,) = self._find(self.group_of(situation.level), [situation.state])
        assert states.widths is not None
        estimate = self.estimate(states, situation.level, slice(place, place + 1))
        tensors = estimate.fit[0], self.bounds.clip(estimate.values[0]), states.widths[place]
        fit, values, (weighted_width, width) = (tensor[:, action].double() for tensor in tensors)
        moment, pessimistic = fit[Head.SECOND_MOMENT], fit[Head.OVER_PESSIMISTIC]
        variance = paper_variance(moment, pessimistic, width, self._constants, episode)
        # The formula takes f_2 at the paper's clip, whatever the headroom.
        gap = values[Head.OVER_OPTIMISTIC].clamp(max=self.units.cap + 1) - values[Head.OVER_PESSIMISTIC]
        return float(paper_sigma_bar(variance, gap, weighted_width, self._constants))

    def diagnose(self, data: Data) -> Diagnostics:
        dataset, bonuses = Dataset.of(data, self.heads.weight.device), []
        for number, group in enumerate(self.groups):
            states = dataset.tensor(dataset.local_states(number))
            actions = dataset.tensor(dataset.action[dataset.pairs_of(number)])
            assert group.known.widths is not None
            bonuses.append(torch.stack(self.optimism.bonuses(group.known.widths[states, :, actions])))
        optimistic, outer = torch.cat(bonuses, 1).cpu().numpy().astype(float)
        eluder = partial(self._eluder_curve, dataset)
        return Diagnostics(dataset.chosen, dataset.step_pair, self.sigma, optimistic, outer, eluder)

    @cached_property
    def _constants(self) -> PaperConstants:
        return paper_constants(self.config, self.problem)

    def _values_in(self, group: int, situations: Sequence[Situation]) -> Iterable[Array]:
        if not self.assumptions.exact and len(self.groups) == 1:
            rows = [situation.state.row for situation in situations]
            heads = [self.head_of(situation.level) for situation in situations]
            return list(self.run(self._network_values, rows, heads))
        states, places = self._find(group, [situation.state for situation in situations])
        # The known states are many, so only one row is estimated.
        return [
            self.estimate(states, situation.level, slice(place, place + 1)).values.cpu().numpy()[0]
            for situation, place in zip(situations, places, strict=True)
        ]

    def _network_values(self, rows: Tensor, heads: Tensor) -> Tensor:
        """`evaluate` for pooled data, where each row has a set of heads of its own."""
        states = self.read(rows, 0)
        assert states.terms is not None
        gain, added = states.terms
        return torch.addcmul(added, gain, self.heads(states.features, heads)[:, :VALUE_HEADS])

    def _find(self, group: int, states: Sequence[State]) -> tuple[StateFeatures, Sequence[int]]:
        """Features, and each state's row in them. An exact class has read its known states already."""
        if self.assumptions.exact:
            known, found = self.groups[group].observations, [self.store.find(state) for state in states]
            places = [len(known) if i is None else int(known.searchsorted(i)) for i in found]
            if all(place < len(known) and known[place] == i for place, i in zip(places, found, strict=True)):
                return self.groups[group].known, places
        return self.read(self.stack(state.row for state in states), group), range(len(states))

    def _eluder_curve(self, data: Dataset, pairs: Array, sigmas: Array) -> Array:
        ridge, groups = self.radii.ridge, len(self.groups)
        if self.assumptions.table:
            return eluder_dimension(torch.tensor(pairs), torch.tensor(sigmas), ridge).numpy() / groups

        scores = np.zeros(len(pairs))
        for group, steps in _by_value(data.group[pairs]):
            states = data.local_states(group)[pairs[steps] - data.starts[group]]
            actions, dense = data.action[pairs[steps]], self.groups[group].known.features
            # Features of the state alone have one block of weights for each action, and blocks never meet.
            blocks = actions if dense.ndim == 2 else np.zeros_like(actions)
            for _, own in _by_value(blocks):
                rows = dense[states[own]] if dense.ndim == 2 else dense[states[own], actions[own]]
                curve = eluder_dimension(rows, data.tensor(sigmas[steps[own]]), ridge)
                scores[steps[own]] = np.diff(curve.cpu().numpy(), prepend=0)
        return scores.cumsum() / groups


def _by_value(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with the places that hold it in ascending order."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        if len(places):
            yield int(keys[places[0]]), places
