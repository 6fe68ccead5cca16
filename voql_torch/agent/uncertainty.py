"""What the agent can say of an observation: its value, the band around that, and how new it is."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.agent.familiarity import Familiarity
from voql_torch.agent.greedy import Progress
from voql_torch.agent.handover import Performance
from voql_torch.agent.planner import Planner
from voql_torch.agent.policy import Policy
from voql_torch.data.store import Array, State
from voql_torch.features.base import Features
from voql_torch.features.table import TableIndex
from voql_torch.interface.band import Band
from voql_torch.interface.q_function import QFunction
from voql_torch.seeding import derive

_CHUNK = 128
"""This many observations are assessed at once. Each may take its own copy of a level's matrices."""


@dataclass(frozen=True)
class Uncertainty:
    """Each is a float for one observation, and an array with an entry for each of a batch."""

    value: Any
    """The deployed policy's value of the best allowed action, in the environment's units."""
    low: Any
    high: Any
    """The over-pessimistic and the over-optimistic value, widened where needed to hold `value`."""
    novelty: Any
    """The share of the training data that is more familiar than this observation."""


class Estimator(nn.Module):
    """All that `Uncertainty` needs beside the policy. There is no `band` before the first update."""

    def __init__(self, band: Band | None, familiarity: Familiarity, shape: tuple[int, int]) -> None:
        super().__init__()
        self.band, self.familiarity, self.shape = band, familiarity, shape

    def forward(
        self,
        rows: Tensor,
        places: Tensor,
        steps_left: Tensor,
        values: Tensor,
        mask: Tensor,
        carry: Tensor | None = None,
    ) -> Tensor:
        """(n, 4), in the order of `Uncertainty`.

        Args:
            places: (n, 2), the observation's in each of `indices`.
            values, mask: (n, P·M) each, the policy's values in the environment's units, and what is allowed.
            carry: the policy's. A band that keeps another kind of memory takes it as no past.
        """

        def best(choices: Tensor) -> Tensor:
            return choices.float().masked_fill(~mask, -torch.inf).unflatten(1, self.shape).amax(2).mean(1)

        value, novelty = best(values), self.familiarity(rows, places[:, 1])
        if self.band is None:
            return torch.stack([value, value - torch.inf, value + torch.inf, novelty], 1)
        if carry is not None and carry.shape[1] != self.band.features.carry_size:
            carry = None
        low, high = map(best, self.band(rows, places[:, 0], steps_left, carry).unbind(1))
        return torch.stack([value, low.minimum(value), high.maximum(value), novelty], 1)

    @property
    def indices(self) -> list[TableIndex]:
        """The band's and the familiarity's. The second stands in for a band that is no table."""
        own = self.familiarity.index
        return [own if self.band is None or self.band.index is None else self.band.index, own]


@torch.inference_mode()
def assess(
    estimator: Estimator, policy: Policy, episodes: Sequence[Progress], states: Sequence[State]
) -> Array:
    """(n, 4), for episodes that stand at these states."""
    if len(states) > _CHUNK:
        pieces = [slice(start, start + _CHUNK) for start in range(0, len(states), _CHUNK)]
        return np.concatenate([assess(estimator, policy, episodes[own], states[own]) for own in pieces])
    pasts = [episode.past(policy.history_size) for episode in episodes]
    arrays = [s.row for s in states], [s.mask for s in states], [e.level for e in episodes], pasts
    rows, mask, levels, carry = (torch.from_numpy(np.array(a)).to(policy.span.device) for a in arrays)
    indices, keys = (policy.index, *estimator.indices), [state.key for state in states]
    own, *places = (torch.from_numpy(i.find_known(rows.cpu().numpy(), keys)).to(rows.device) for i in indices)
    values = policy.values(policy.features.prepare(rows), own, levels, carry) * policy.span + policy.offset
    found = estimator(rows, torch.stack(places, 1), policy.horizon - 1 - levels, values, mask, carry)
    return np.asarray(found.cpu().numpy(), float)


class Estimators:
    """Makes an update's `Estimator` when it is first asked for. Training never reads one."""

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self._last: Estimator | None = None
        self._update = -1
        self._steps: int | None = None
        """How many steps it was made from, or None if those are gone."""

    def current(self) -> Estimator:
        planner = self.planner
        steps = planner.steps_fitted or len(planner.store.steps)
        if self._last is None or self._update != planner.plans or self._steps not in (None, steps):
            self._last, self._update, self._steps = _estimator(planner, steps), planner.plans, steps
        return self._last

    def keep(self, estimator: Estimator) -> None:
        """This one serves until the next update, though the store is emptied."""
        self._last, self._update, self._steps = estimator, self.planner.plans, None

    def state(self) -> dict[str, Any] | None:
        """That of one which was kept. Any other follows from the store."""
        if self._last is None or self._steps is not None or self._update != self.planner.plans:
            return None
        band, familiarity = self._last.band, self._last.familiarity
        return {"band": band and band.state(), "familiarity": dict(familiarity.state_dict())}

    def restore(
        self, state: dict[str, Any] | None, features_of: Callable[[dict[str, Any]], Features]
    ) -> None:
        if state is None:
            return
        problem = self.planner.problem
        band, familiarity = (
            state["band"] and Band.restored(state["band"], features_of),
            Familiarity(problem.layout),
        )
        familiarity.load_state_dict(state["familiarity"])
        self.keep(Estimator(band, familiarity, problem.components.shape).to(self.planner.device))


@torch.no_grad()
def _estimator(planner: Planner, steps: int) -> Estimator:
    problem, band = planner.problem, None
    familiarity, table = Familiarity(problem.layout), planner.assumptions.table
    if steps and planner.plans:
        q = planner.q if planner.steps_fitted else _fitted_aside(planner)
        band, table = q.band(), q.assumptions.table
    if steps and table:
        familiarity.count(planner.store, steps)
    elif steps:
        rng = np.random.default_rng(derive(planner.seed, "familiarity", planner.plans))
        familiarity.fit(planner.store, steps, rng)
    return Estimator(band, familiarity, problem.components.shape).to(planner.device)


def _fitted_aside(planner: Planner) -> QFunction:
    """For data from an older format, which has had no update yet: one on a copy, with no gradient steps."""
    aside = copy.copy(planner)
    aside.store = copy.copy(planner.store)
    aside.store.steps = copy.deepcopy(planner.store.steps)
    aside.update(Performance(int(planner.store.steps["last"].sum()) + 1), gradient_steps=0)
    return aside.q
