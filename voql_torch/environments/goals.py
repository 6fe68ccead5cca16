"""A GoalEnv's `compute_reward`, checked against the environment's real rewards.

A step's cost is its reward less `compute_reward`. It is stored with the step. Once `data.costs` has found
that it does not depend on the goal, it is added to the reward under a hindsight goal too.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from voql_torch.data.costs import Finding, judge_costs
from voql_torch.data.store import Array, Store
from voql_torch.environments.goal_function import Answer, GoalFunction, Manner, same
from voql_torch.environments.goal_spaces import KEYS, GoalSpaces
from voql_torch.environments.reward_source import Compute
from voql_torch.environments.step_notes import Notes
from voql_torch.errors import warn
from voql_torch.spaces.layout import Layout
from voql_torch.spaces.observations import unbatch


@dataclass(frozen=True)
class Reviews:
    growth: float = 0.25
    """The costs are judged again each time the number of steps has grown by this share."""
    surprise: float = 0.5
    """They are judged at once after a cost that is this share of their range beyond that range."""
    rare_costs: float = 0.05
    """While costs on at most this share of the steps await judgement, the other steps are relabelled."""
    patience_for_goal: int = 150
    """The user is told if `compute_reward` has not depended on the goal after this many steps."""
    patience_for_costs: int = 1000
    """The user is told if costs still keep hindsight waiting after this many steps."""


REVIEWS = Reviews()


def warn_off(reason: str) -> None:
    warn(f"hindsight goals are off: {reason}. hindsight_goals=False silences this")


def normalisation_obstacle(statistics: Mapping[str, Any]) -> str | None:
    """Running normalisation changes the units all the time, so no stored reward could be recomputed."""
    if "reward" in statistics:
        return "a wrapper normalises the rewards, which the agent does not need: leave that out"
    if any(key in moments.get("keys", KEYS) for moments in statistics.get("observation", ()) for key in KEYS):
        return "a wrapper normalises the goals, which the agent does not need: leave them out of it"
    return None


@dataclass
class Verdict:
    """What the steps so far have shown of `compute_reward`."""

    wrong: bool = False
    """It has failed, or reads the simulator. Unlike the finding on costs, this is final."""
    uses_goal: bool = False
    steps: int = 0
    costly_steps: int = 0
    votes_for_new_goal: int = 0
    """Of the steps that changed the desired goal, those rewarded for the new one less those for the old."""
    last_cost: float = 0.0
    costs: str = Finding.UNKNOWN.value
    scale: float = 1.0
    """A step's reward is this times `compute_reward`, plus something that does not depend on the goal."""
    expected_costs: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """A cost outside this range is a surprise."""
    review_at: int = 0
    told: list[str] = field(default_factory=list)


class Goals:
    """Serves as a `GoalReward`."""

    def __init__(self, compute: Compute, spaces: GoalSpaces) -> None:
        self.function, self.verdict, self.notes = GoalFunction(compute, spaces), Verdict(), Notes()
        self._desired, self._places = spaces.desired, np.array(spaces.desired.places)
        # No checkpoint holds this, since the cause may be no more than a worker that has gone.
        self._failed_in_replay = False

    @property
    def usable(self) -> bool:
        verdict = self.verdict
        if verdict.wrong or self._failed_in_replay:
            return False
        if not verdict.uses_goal or verdict.costs == Finding.FROM_GOAL:
            return False
        return verdict.costs == Finding.APART or verdict.costly_steps <= REVIEWS.rare_costs * verdict.steps

    @property
    def scale(self) -> float:
        return self.verdict.scale

    @property
    def keeps_costs(self) -> bool:
        return self.verdict.costs == Finding.APART

    def costs(self, infos: Array) -> Array:
        return self.notes.costs(infos)

    def __call__(self, achieved: Array, desired: Array, infos: Array) -> Array:
        if not self._failed_in_replay:
            try:
                return self.function.many(achieved, desired, self.notes.infos(infos))
            except Exception as error:
                self._failed_in_replay = True
                warn_off(f"compute_reward failed for a goal that was reached later, with {error!r}")
        return np.full(len(infos), np.nan)

    def check(
        self, observation: Any, reward: float, info: Mapping[str, Any], before: Array, after: Array
    ) -> Array | None:
        """Compares the reward of a step between two rows. Returns what to store with it, if anything."""
        verdict, (achieved, desired) = self.verdict, (observation[key] for key in KEYS)
        if verdict.wrong:
            return None
        found = self._ask(achieved, desired, info, reward)
        if (old := before[self._places]).tobytes() != after[self._places].tobytes():
            replaced = unbatch(self._desired.space, self._desired.batch(old[None]), 0)
            found_before = self._ask(achieved, replaced, info, reward)
            if self._pays_for_old_goal(found_before, found, reward):
                desired, found = replaced, found_before
        given = self._stored(info)
        if not (same(found, reward) or verdict.costly_steps):
            found = reward if self.function.freeze_for(achieved, desired, given, reward) else found
        if isinstance(found, Exception):
            self.turn_off(f"compute_reward gave {found!r} for a step's goals and the numbers in its info")
            return None
        verdict.steps += 1
        if self.function.reads_simulator(achieved, desired, given):
            self.turn_off(
                "compute_reward gave different answers for the same goals, so it reads the simulator. "
                "Let it use only its arguments, and pass anything else in the step's info"
            )
            return None
        if not verdict.uses_goal:
            self._look_for_goal(self.function.one(achieved, achieved, given), found)
        self._note_cost(0.0 if same(found, reward) else reward - found)
        return self.notes.packed(info, verdict.last_cost)

    def review(self, store: Store, layout: Layout) -> None:
        """Judges the stored costs, if that is due. Call it once the checked steps are in the store."""
        verdict = self.verdict
        if verdict.wrong or not verdict.costly_steps or verdict.steps < verdict.review_at:
            return
        costs = self.costs(store.steps["info"])
        finding, verdict.scale = judge_costs(store, layout, costs)
        verdict.costs, verdict.review_at = finding.value, int((1 + REVIEWS.growth) * verdict.steps) + 1
        margin = REVIEWS.surprise * np.ptp(costs)
        verdict.expected_costs = [float(costs.min() - margin), float(costs.max() + margin)]
        advice = "A wrapper that changes rewards or goals needs a compute_reward of its own"
        if self.function.manner.frozen:
            advice = "The environment seems to reward each part of a goal only once: reward it at each step"
        if finding == Finding.FROM_GOAL:
            self._tell(
                "shaped",
                f"the rewards differ from compute_reward's by {costs.min():.3g} to {costs.max():.3g}, "
                f"and that depends on the goal. {advice}",
            )
        elif finding == Finding.UNKNOWN and verdict.steps >= REVIEWS.patience_for_costs and not self.usable:
            self._tell(
                "waiting",
                "the rewards differ from compute_reward's, and until a goal is reached the data "
                f"cannot show whether that depends on the goal. {advice}",
            )

    def turn_off(self, reason: str) -> None:
        """Until `forget`."""
        if not self.verdict.wrong:
            self.verdict.wrong = True
            self.close()
            warn_off(reason)

    def forget(self) -> None:
        """The notes keep their layout, as the store's column keeps its width."""
        self.verdict, self._failed_in_replay = Verdict(), False
        self.function.forget()

    def close(self) -> None:
        self.function.close()

    def state(self) -> dict[str, Any]:
        notes = {"info": dict(self.notes.shapes), "dtypes": dict(self.notes.dtypes)}
        return asdict(self.verdict) | notes | {"manner": asdict(self.function.manner)}

    def restore(self, state: Mapping[str, Any]) -> None:
        own = dict(state)
        self.notes = Notes(dict(own.pop("info")), dict(own.pop("dtypes", {})))
        self.function.manner = Manner(**own.pop("manner", {}))
        self.verdict = Verdict(**own)

    def _stored(self, info: Mapping[str, Any]) -> dict[str, Any]:
        """The `info` as it will come back from the store."""
        return self.notes.info(self.notes.packed(info)) if self.notes.shapes else {}

    def _ask(self, achieved: Any, desired: Any, info: Mapping[str, Any], paid: float) -> Answer:
        """With what is stored of the `info`. More is stored from now on, if that changes the answer."""
        given = self._stored(info)
        found = self.function.one(achieved, desired, given)
        if not same(found, paid) and (lacking := self.notes.lacking(info)):
            informed = self.function.one(achieved, desired, given | lacking)
            if isinstance(informed, float) and not same(found, informed):
                self.notes.add(lacking)
                found = self.function.one(achieved, desired, self._stored(info))
        if isinstance(found, Exception) and self.function.reopen():
            return self._ask(achieved, desired, info, paid)
        return found

    def _pays_for_old_goal(self, old: Answer, new: Answer, paid: float) -> bool:
        """True of a goal that is replaced once it is reached. One that drifts may move before the reward."""
        verdict = self.verdict
        if isinstance(old, Exception) or isinstance(new, Exception):
            return isinstance(new, Exception)
        if same(old, new):
            return False
        expected = paid - verdict.last_cost
        verdict.votes_for_new_goal += 1 if abs(new - expected) < abs(old - expected) else -1
        if not verdict.costly_steps and (same(old, paid) or same(new, paid)):
            return same(old, paid)
        return verdict.votes_for_new_goal <= 0

    def _look_for_goal(self, at_goal: Answer, found: float) -> None:
        self.verdict.uses_goal = isinstance(at_goal, float) and not same(at_goal, found)
        if not self.verdict.uses_goal and self.verdict.steps >= REVIEWS.patience_for_goal:
            self._tell(
                "no goal",
                "so far compute_reward has given the same whether or not its two goals are equal. It must "
                "use its arguments, and not the simulator or a success flag in info",
            )

    def _note_cost(self, cost: float) -> None:
        verdict, (least, most) = self.verdict, self.verdict.expected_costs
        verdict.last_cost = cost
        if cost:
            verdict.costly_steps += 1
        if not same(min(max(cost, least), most), cost):
            verdict.review_at = verdict.steps
            if verdict.costs == Finding.APART:
                verdict.costs = Finding.UNKNOWN.value

    def _tell(self, kind: str, reason: str) -> None:
        if kind not in self.verdict.told:
            self.verdict.told = [*self.verdict.told, kind]
            warn_off(reason)
