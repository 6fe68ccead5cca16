"""Which policy `predict` uses.

With approximation, the greedy policy's errors are mended only if it collects data, and it can be much
worse after one plan than after the last. So it is played in trials, and the best recent one is deployed.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from voql_torch.agent.loops import Loops
from voql_torch.agent.planner import Planner
from voql_torch.agent.policy import Policy
from voql_torch.core.heads import Head, Heads
from voql_torch.features.table import TableIndex

KEPT = 5


@dataclass
class Candidate:
    plan: int
    policy: Policy
    returns: list[float] = field(default_factory=list)


class Deployment:
    def __init__(self, planner: Planner, loops: Loops) -> None:
        self.planner, self.loops = planner, loops
        self.candidates: list[Candidate] = []
        self._newest: tuple[int, Policy] | None = None

    def enter(self) -> list[float]:
        """Puts the current plan's greedy policy on trial, and returns the list that takes its returns."""
        if not self.candidates or self.candidates[-1].plan != self.planner.plans:
            self.candidates = [
                *self.candidates[1 - KEPT :],
                Candidate(self.planner.plans, self._snapshot()),
            ]
        return self.candidates[-1].returns

    def policy(self) -> Policy:
        """The candidate whose mean return, less its standard error, is highest, or else the newest policy."""
        tried = [candidate for candidate in reversed(self.candidates) if candidate.returns]
        if not tried or self.planner.recipe.table:
            return self.newest()
        spread = np.std([value for candidate in tried for value in candidate.returns])
        return max(tried, key=lambda c: np.mean(c.returns) - spread / len(c.returns) ** 0.5).policy

    def newest(self) -> Policy:
        steps = len(self.planner.store.steps)
        if self._newest is None or self._newest[0] != steps:
            self._newest = steps, self._snapshot()
        return self._newest[1]

    def state(self) -> dict[str, Any]:
        candidates = [
            {"plan": c.plan, "returns": c.returns, "policy": dict(c.policy.state_dict())}
            for c in self.candidates
        ]
        return {"candidates": candidates, "newest": dict(self.newest().state_dict())}

    def restore(self, state: dict[str, Any]) -> None:
        self.candidates = [
            Candidate(c["plan"], self._restored(c["policy"]), c["returns"]) for c in state["candidates"]
        ]
        self._newest = len(self.planner.store.steps), self._restored(state["newest"])

    def _snapshot(self) -> Policy:
        planner, plan = self.planner, self.planner.plan
        index, (observation, action) = plan.index, self.loops.exempt_pairs().T
        exempt = planner.store.observations["key"][observation]
        if not len(index.keys):
            # The plan has no table, so the index need find only the exempt pairs.
            own = torch.as_tensor(np.unique(exempt), device=planner.device)
            index = TableIndex(planner.problem.row_length, own, index.slots[:1].repeat(1, len(own) + 1, 1))
        keys = index.keys.cpu().numpy()
        penalty = np.full((len(keys) + 1, planner.problem.actions), planner.config.repeat_penalty, np.float32)
        if self.loops.slippery:
            penalty[:] = 0
        elif planner.recipe.table:
            # A table is exact wherever it has data.
            penalty[:-1] = 0
        else:
            found = np.isin(exempt, keys)
            penalty[np.searchsorted(keys, exempt[found]), action[found]] = 0
        head, span = plan.heads.only(Head.GREEDY), plan.value_range.span
        return Policy(
            plan.features,
            index,
            head,
            plan.horizon,
            span,
            torch.as_tensor(penalty, device=planner.device),
        )

    def _restored(self, state: dict[str, Any]) -> Policy:
        problem = self.planner.problem
        features = self.planner.restored_features(
            {k.removeprefix("features."): v for k, v in state.items() if k.startswith("features.")}
        )
        index = TableIndex(problem.row_length, state["index.keys"], state["index.slots"])
        head = Heads(state["head.weight"], state["head.offset"], state["head.table"])
        return Policy(features, index, head, problem.horizon, float(state["span"]), state["penalty"]).to(
            self.planner.device
        )
