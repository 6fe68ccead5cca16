"""Which policy `predict` uses: the champion, until a challenger has beaten it from the same starts.

With approximation, the greedy policy can be much worse after one update than after the last, and its errors
are corrected only if it collects data. So policies are played in trials. A table or a linear class deploys
its newest, and so does a network whose exploring episodes earn more than the champion.

A start is a seed for `reset`, and the rival is the deep learner while LSVI still leads.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from voql_torch.agent.planner import Planner
from voql_torch.agent.policy import Policy
from voql_torch.agent.tally import Tally
from voql_torch.interface.q_function import QFunction


@dataclass(frozen=True)
class Trials:
    """Who plays the next trial."""

    record: int = 32
    """A policy's record holds its returns from this many starts. A match is played on the champion's."""
    champion_every: int = 3
    """One trial in this many is the champion's, from a new start, so that a lucky record does not last."""
    rival_every: int = 3
    """While a rival learner is ready, one update in this many sends its policy to challenge."""
    loan: int = 3
    """A challenger that leads may take this many trials ahead of schedule."""


@dataclass(frozen=True)
class Match:
    """When a challenger has won or lost."""

    prior_spread: float = 0.1
    """Before a match, returns are taken to differ by chance by this share of their range."""
    early_lead: float = 2.0
    """A challenger wins with a lead of this many standard errors."""
    late_lead: float = 2 / 3
    """Or of this many,"""
    late_share: float = 0.5
    """once it has played this share of the champion's starts."""
    fewest_starts: int = 2
    """Its first start was picked against the champion, and must not decide alone."""
    slight_lead: float = 0.02
    """A lead of no more than this share of the range is followed only until there is a newer update."""
    wins_to_take_over: int = 4
    """A rival learner's policies must come out of this many matches in a row as the champion. A single win
    may only mean that the other policy was weak."""


@dataclass(frozen=True)
class Overtaking:
    """While learning is fast, trials are too few to keep up. Exploring episodes are more, and their bonus and
    random actions only cost them. So if even those beat the champion, the newest policy is deployed."""

    fewest_episodes: int = 2
    """That takes this many exploring episodes since the champion's update."""
    lead: float = 0.02
    """Their mean return must exceed the champion's by this share of the range of returns."""


TRIALS, MATCH, OVERTAKING = Trials(), Match(), Overtaking()


@dataclass
class Candidate:
    update: int
    policy: Policy
    of_successor: bool
    """Whether it comes from the learner that takes over."""
    returns: dict[int, float] = field(default_factory=dict)
    """By the number of the start. A trial that has not ended has NaN."""

    @property
    def mean(self) -> float | None:
        ended = [value for value in self.returns.values() if not math.isnan(value)]
        return float(np.mean(ended)) if ended else None

    def state(self) -> dict[str, Any]:
        return {
            "plan": self.update,
            "policy": dict(self.policy.state_dict()),
            "from_trunk": self.of_successor,
            "returns": list(self.returns.items()),
        }


class Trial(NamedTuple):
    candidate: Candidate
    start: int
    """Where `learn` owns the resets, trials with the same number get the same seed."""


class Deployment:
    """`credit` is how many trials are due. A challenger that leads may borrow a few.

    `streak` counts the matches in a row that the successor's policies have won.
    """

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.champion: Candidate | None = None
        self.challenger: Candidate | None = None
        self.credit, self.trials, self.streak, self._challenged = 0.0, 0, 0, -1
        self._newest: Candidate | None = None

    def policy(self, tally: Tally) -> Policy:
        return (self.reigning(tally) or self.newest()).policy

    def reigning(self, tally: Tally) -> Candidate | None:
        """The champion, if that is deployed."""
        champion = self._proven(tally)
        if champion is None or (mean := champion.mean) is None:
            return champion
        explored = tally.explored_since(champion.update)
        if len(explored) < OVERTAKING.fewest_episodes:
            return champion
        return None if np.mean(explored) > mean + OVERTAKING.lead * tally.spread else champion

    def normalised_return(self, tally: Tally) -> float:
        """The share of the range of returns that the champion earns, or 0 once the rival keeps winning."""
        champion = self._proven(tally)
        if champion is None or self.streak >= MATCH.wins_to_take_over or (mean := champion.mean) is None:
            return 0.0
        return (mean - tally.lowest_return) / tally.spread

    def newest(self) -> Candidate:
        if self._newest is None or self._newest.update != self.planner.plans:
            self._newest = self.candidate(self.planner.q)
        return self._newest

    def candidate(self, q: QFunction) -> Candidate:
        planner = self.planner
        # A deployed policy repeats its actions only if the user has asked for that.
        repeat = q.assumptions.action_repeat if planner.config.hold else 1
        policy = Policy.of(q.greedy(), planner.problem, repeat)
        return Candidate(planner.plans, policy, planner.learners.is_successor(q))

    def next_start(self, tally: Tally) -> int | None:
        """The start of the next episode if that is a trial. It changes nothing."""
        every, champion, challenger = self.planner.config.trial_every, self._proven(tally), self.challenger
        # An exact class needs no trials, and nor does an agent whose returns have all been the same.
        if self.planner.assumptions.exact or not (every and tally.spread):
            return None
        credit = self.credit + 1 / every
        if champion is not None and challenger is not None and self._leads(champion, challenger).sum() > 0:
            credit += TRIALS.loan
        if credit < 1 - 1e-9:
            return None
        if champion is None or self.trials % TRIALS.champion_every == 0:
            return self.trials
        if challenger is None and self.planner.plans in (champion.update, self._challenged):
            return self.trials
        left = sorted(champion.returns.keys() - (challenger.returns if challenger else ()))
        if left and challenger is None:
            # There is most to gain where the champion did worst.
            return min(reversed(left), key=champion.returns.__getitem__)
        return left[-1 - self.trials // TRIALS.champion_every % len(left)] if left else self.trials

    def enter(self, tally: Tally) -> Trial | None:
        """Call as each episode begins. If the episode is a trial, this says whose."""
        start, every = self.next_start(tally), self.planner.config.trial_every
        if every:
            self.credit = min(self.credit + 1 / every, 1)
        if start is None:
            return None
        self.credit -= 1
        if (player := self._proven(tally)) is None:
            self.crown(player := self._fresh(self.newest()))
        if start in player.returns:
            if self.challenger is None:
                self._challenged = self.planner.plans
                rival = None if self._challenged % TRIALS.rival_every else self.planner.rival
                self.challenger = self._fresh(self.newest()) if rival is None else self.candidate(rival)
            player = self.challenger
        self.trials += 1
        player.returns[start] = math.nan
        if len(player.returns) > TRIALS.record:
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
        error = math.hypot(MATCH.prior_spread * tally.spread, *(leads - lead)) / count
        needed = MATCH.early_lead if count < MATCH.late_share * len(champion.returns) else MATCH.late_lead
        worth_following = MATCH.slight_lead * tally.spread if self.planner.plans > challenger.update else 0.0
        if count >= MATCH.fewest_starts and lead > error * needed:
            self.crown(champion := challenger)
        elif lead <= worth_following:
            self.challenger = None
        if self.challenger is None:
            self.streak = self.streak + 1 if champion.of_successor else 0

    def crown(self, candidate: Candidate | None) -> None:
        """Deploys this policy untried, or else the newest, and ends the match."""
        self.champion, self.challenger = candidate, None

    def forget(self, policy: Policy) -> None:
        """Drops the trials' records, and deploys this policy until the next update."""
        self.crown(None)
        self.streak = 0
        self._newest = Candidate(self.planner.plans, policy, self.planner.learners.handed_over)

    def candidates(self) -> list[Candidate | None]:
        return [self.champion, self.challenger, self.newest()]

    def state(self) -> dict[str, Any]:
        candidates = [candidate and candidate.state() for candidate in self.candidates()]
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
        return Candidate(candidate.update, candidate.policy, candidate.of_successor)

    @staticmethod
    def _leads(champion: Candidate, challenger: Candidate) -> Any:
        """The challenger's lead from each start that both have played."""
        leads = np.array(
            [own - champion.returns.get(start, math.nan) for start, own in challenger.returns.items()]
        )
        return leads[~np.isnan(leads)]
