"""Which policy `predict` uses.

With approximation, the greedy policy's errors are mended only if it collects data, and it can be much
worse after one plan than after the last. So it is played in trials, and the best recent one is deployed.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from voql_torch.acting import format1
from voql_torch.acting.loops import Loops
from voql_torch.acting.policy import Policy
from voql_torch.core.heads import Head, Heads
from voql_torch.features.table import TableIndex
from voql_torch.planning.planner import Planner

KEPT = 5


@dataclass
class Candidate:
    plan: int
    policy: Policy
    returns: list[float] = field(default_factory=list)


class Deployment:
    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.candidates: list[Candidate] = []
        self._newest: tuple[tuple[int, bool], Policy] | None = None

    def enter(self, loops: Loops) -> list[float]:
        """Puts the current plan's greedy policy on trial, and returns the list that takes its returns."""
        plans = self.planner.plans
        if not self.candidates or self.candidates[-1].plan != plans:
            self.candidates = [*self.candidates[1 - KEPT :], Candidate(plans, self.newest(loops))]
        return self.candidates[-1].returns

    def policy(self, loops: Loops) -> Policy:
        """The candidate whose mean return, less its standard error, is highest, or else the newest policy."""
        tried = [candidate for candidate in reversed(self.candidates) if candidate.returns]
        if not tried or self.planner.recipe.table:
            return self.newest(loops)
        spread = np.std([value for candidate in tried for value in candidate.returns])
        return max(tried, key=lambda c: np.mean(c.returns) - spread / len(c.returns) ** 0.5).policy

    def newest(self, loops: Loops) -> Policy:
        name = self.planner.plans, loops.penalised
        if (
            self._newest is None
            or self._newest[0][0] != name[0]
            or (self._newest[0] != name and self.planner.extent)
        ):
            self._newest = name, self._snapshot(self.planner.config.repeat_penalty * loops.penalised)
        return self._newest[1]

    def forget(self, policy: Policy, loops: Loops) -> None:
        """Drops the trials' records, and deploys this policy until the next plan."""
        self.candidates, self._newest = [], ((self.planner.plans, loops.penalised), policy)

    def state(self, loops: Loops) -> dict[str, Any]:
        candidates = [
            {"plan": c.plan, "returns": c.returns, "policy": dict(c.policy.state_dict())}
            for c in self.candidates
        ]
        return {"candidates": candidates, "newest": dict(self.newest(loops).state_dict())}

    def restore(self, state: dict[str, Any], loops: Loops) -> None:
        self.candidates = [
            Candidate(c["plan"], self._restored(c["policy"]), c["returns"]) for c in state["candidates"]
        ]
        self._newest = (self.planner.plans, loops.penalised), self._restored(state["newest"])

    def _snapshot(self, repeat_penalty: float) -> Policy:
        plan = self.planner.plan
        # A table is exact wherever it has data, so only the last row, for all other observations, has one.
        penalty = plan.heads.offset.new_zeros(plan.index.slots.shape[1:])
        penalty[-1] = repeat_penalty
        head, span = plan.heads.only(Head.GREEDY), plan.recipe.value_range.span
        return Policy(plan.features, plan.index, head, plan.horizon, plan.recipe.hold, span, penalty)

    def _restored(self, state: dict[str, Any]) -> Policy:
        planner = self.planner
        features, index = None, TableIndex(state["index.keys"], state["index.slots"])
        if "index.multipliers" in state:
            features, index = format1.policy_parts(state, planner.problem.layout, planner.features)
        if features is None:
            weights = {k.removeprefix("features."): v for k, v in state.items() if k.startswith("features.")}
            features = planner.restored_features(weights)
        head = Heads(state["head.weight"], state["head.offset"], state["head.table"])
        hold, span = int(state["hold"]), float(state["span"])
        return Policy(features, index, head, planner.problem.horizon, hold, span, state["penalty"]).to(
            planner.device
        )
