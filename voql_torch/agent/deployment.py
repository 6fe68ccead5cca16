"""Which policy `predict` uses: the champion, until a challenger has beaten it from the same starts.

With approximation, the greedy policy can be much worse after one plan than after the last, and its errors are
mended only if it collects data. So policies are played in trials. An exact class deploys its newest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from voql_torch.agent.planner import Planner
from voql_torch.agent.policy import Policy
from voql_torch.agent.tally import Tally
from voql_torch.data.thresholds import CLEARLY
from voql_torch.lsvi.plan import Plan

STARTS = 32
"""A champion's record holds its returns from this many starts, and a match lasts no longer."""
TURN = 3
"""One trial in this many is the champion's, from a new start, so that its luck wears off. While the backward
pass is in charge, one plan in as many sends the trunk's policy to challenge, which must win more matches than
this in a row. A challenger that leads may borrow as many trials."""
DOUBT = 0.1
"""Before a match, returns are taken to differ by chance by this share of their range."""
SURE = 2.0
"""A challenger wins with a lead of this many standard errors, or of a third of that once it has played half
of the champion's starts. Its first start was picked against the champion, and must not decide alone."""


@dataclass
class Candidate:
    plan: int
    policy: Policy
    from_trunk: bool
    returns: dict[int, float] = field(default_factory=dict)
    """By the number of the start. A trial that has not ended has NaN."""

    @property
    def mean(self) -> float | None:
        ended = [value for value in self.returns.values() if not math.isnan(value)]
        return float(np.mean(ended)) if ended else None


class Trial(NamedTuple):
    candidate: Candidate
    start: int
    """Where `learn` owns the resets, trials with the same number get the same seed."""


class Deployment:
    """`credit` is how many trials are due. A challenger that leads may borrow a few.

    `streak` counts the matches in a row that the trunk's policies have won.
    """

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.champion: Candidate | None = None
        self.challenger: Candidate | None = None
        self.credit, self.trials, self.streak, self._challenged = 0.0, 0, 0, -1
        self._newest: Candidate | None = None

    def policy(self, tally: Tally) -> Policy:
        return (self._proven(tally) or self.newest()).policy

    def merit(self, tally: Tally) -> float:
        """The share of the range of returns that the champion earns, or 0 once the trunk keeps winning.

        One win is not enough: it may have met a poor policy of a backward pass that has better ones.
        """
        champion = self._proven(tally)
        if champion is None or self.streak > TURN or (mean := champion.mean) is None:
            return 0.0
        return (mean - tally.lowest_return) / tally.spread

    def newest(self) -> Candidate:
        if self._newest is None or self._newest.plan != self.planner.plans:
            self._newest = self.candidate(self.planner.plan)
        return self._newest

    def candidate(self, plan: Plan) -> Candidate:
        planner = self.planner
        held = plan.assumptions.hold if planner.config.hold else 1
        return Candidate(planner.plans, Policy.of(plan, planner.problem, held), plan.assumptions.from_trunk)

    def next_start(self, tally: Tally) -> int | None:
        """The start of the next episode if that is a trial. It changes nothing."""
        every, champion, challenger = self.planner.config.trial_every, self._proven(tally), self.challenger
        # An exact class needs no trials, and nor does an agent whose returns have all been the same.
        if self.planner.assumptions.exact or not (every and tally.spread):
            return None
        leads = (
            champion is not None and challenger is not None and self._leads(champion, challenger).sum() > 0
        )
        if self.credit + 1 / every < 1 - 1e-9 - leads * TURN:
            return None
        if champion is None or self.trials % TURN == 0:
            return self.trials
        if challenger is None and self.planner.plans in (champion.plan, self._challenged):
            return self.trials
        left = sorted(champion.returns.keys() - (challenger.returns if challenger else ()))
        if left and challenger is None:
            # There is most to gain where the champion did worst.
            return min(reversed(left), key=champion.returns.__getitem__)
        return left[-1 - self.trials // TURN % len(left)] if left else self.trials

    def enter(self, tally: Tally) -> Trial | None:
        """Call as each episode begins. If the episode is a trial, this says whose."""
        start, every = self.next_start(tally), self.planner.config.trial_every
        self.credit = min(self.credit + (1 / every if every else 0), 1) - (start is not None)
        if start is None:
            return None
        if (player := self._proven(tally)) is None:
            self.crown(player := self._fresh(self.newest()))
        if start in player.returns:
            if self.challenger is None:
                self._challenged = self.planner.plans
                rival = None if self._challenged % TURN else self.planner.rival
                self.challenger = self._fresh(self.newest()) if rival is None else self.candidate(rival)
            player = self.challenger
        self.trials += 1
        player.returns[start] = math.nan
        if len(player.returns) > STARTS:
            del player.returns[min(player.returns)]
        return Trial(player, start)

    def report(self, trial: Trial, total: float, tally: Tally) -> None:
        """Takes a trial's return, and ends the match if that decides it."""
        if trial.start in trial.candidate.returns:
            trial.candidate.returns[trial.start] = total
        champion, challenger = self.champion, self.challenger
        if champion is None or challenger is None or not len(leads := self._leads(champion, challenger)):
            return
        count, lead = len(leads), leads.mean()
        error = math.hypot(DOUBT * tally.spread, *(leads - lead)) / count
        if count > 1 and lead > error * (SURE if 2 * count < len(champion.returns) else SURE / 3):
            self.crown(champion := challenger)
        elif lead <= CLEARLY * tally.spread * (self.planner.plans > challenger.plan):
            self.challenger = None  # A slight lead is worth following only until there is a newer plan.
        if self.challenger is None:
            self.streak = (self.streak + 1) * champion.from_trunk

    def crown(self, candidate: Candidate | None) -> None:
        """Deploys this policy untried, or else the newest, and ends the match."""
        self.champion, self.challenger = candidate, None

    def forget(self, policy: Policy) -> None:
        """Drops the trials' records, and deploys this policy until the next plan."""
        self.crown(None)
        self.streak = 0
        self._newest = Candidate(self.planner.plans, policy, self.planner.assumptions.from_trunk)

    def candidates(self) -> list[Candidate | None]:
        return [self.champion, self.challenger, self.newest()]

    def state(self) -> dict[str, Any]:
        candidates = [
            c and vars(c) | {"policy": dict(c.policy.state_dict()), "returns": list(c.returns.items())}
            for c in self.candidates()
        ]
        return {"candidates": candidates, "counts": [self.credit, self.trials, self.streak, self._challenged]}

    def restore(self, state: dict[str, Any], rebuild: Callable[[dict[str, Any]], Policy]) -> None:
        self.credit, self.trials, self.streak, self._challenged = state["counts"]
        self.champion, self.challenger, self._newest = (
            c and Candidate(c["plan"], rebuild(c["policy"]), c["from_trunk"], dict(c["returns"]))
            for c in state["candidates"]
        )

    def _proven(self, tally: Tally) -> Candidate | None:
        """The champion, unless it has done no better than the worst episode."""
        if self.champion is None or self.planner.assumptions.exact or not self.planner.config.trial_every:
            return None
        mean = self.champion.mean
        return self.champion if tally.spread and (mean is None or mean > tally.lowest_return) else None

    @staticmethod
    def _fresh(candidate: Candidate) -> Candidate:
        return Candidate(candidate.plan, candidate.policy, candidate.from_trunk)

    @staticmethod
    def _leads(champion: Candidate, challenger: Candidate) -> Any:
        """The challenger's lead from each start that both have played."""
        leads = np.array(
            [own - champion.returns.get(start, math.nan) for start, own in challenger.returns.items()]
        )
        return leads[~np.isnan(leads)]
