"""What a run's numbers say of how it is going, and the one thing to try about each finding."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Judging:
    solved_success: float = 0.9
    """The success rate that counts as solved, where nothing else says what does."""
    near: float = 0.1
    """A return is near the best or the worst if it is within this share of the range of returns."""
    last_share: float = 1 / 3
    """The run's end is this last share of its steps. It is compared with as many steps before it."""
    first_episodes: int = 20
    """The run's beginning is this many episodes, or a third of them all if that is fewer."""
    fewest_episodes: int = 4
    """A part of the run with fewer episodes than this is not judged."""
    sure: float = 2.0
    """A rise counts from this many standard errors,"""
    slight: float = 0.02
    """and from this share of the range of returns."""
    no_better: float = 1.0
    """The end is no better than the beginning if it is ahead by no more standard errors than this."""
    repeats: int = 3
    """A policy has stopped changing after this many equal evaluations, or updates that deployed nothing."""
    sparse_share: float = 0.5
    """Rewards are still rare while this share of the last episodes get the worst return."""
    value_slack: float = 0.1
    """A value may pass a bound by this share of the bound,"""
    range_slack: float = 0.01
    """and by this share of the distance between the bounds."""


JUDGING = Judging()


class Remedy(NamedTuple):
    """Train longer, with these settings changed."""

    advice: str
    settings: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Finding:
    name: str
    text: str
    advice: str
    settings: dict[str, Any] | None = None
    """If the advice is to train longer, the settings to change for that."""


class Evaluated(NamedTuple):
    step: int
    mean: float
    std: float


class Goal(NamedTuple):
    """A mean return or a success rate that counts as solved, and what the policy has of it."""

    measure: str
    wanted: float
    reached: float
    source: str

    def __str__(self) -> str:
        return f"its {self.measure} is {self.reached:.4g}, and {self.source} is {self.wanted:.4g}"


class Values(NamedTuple):
    """The greedy value of recent start states, and the bounds that the stored rewards put on any value."""

    start: float
    low: float
    high: float
    remedy: Remedy


@dataclass(frozen=True)
class Evidence:
    lengths: Sequence[int]
    returns: Sequence[float]
    """The lengths and returns are those of the training episodes."""
    final: Sequence[float] = ()
    """The returns of the deployed policy's latest evaluation."""
    goals: Sequence[Goal] = ()
    """Reaching any of them solves the task."""
    evaluations: Sequence[Evaluated] = ()
    """The evaluations during training, which all have the same starts."""
    deployed_since: int | None = None
    """The step since which several updates have deployed nothing."""
    rewarded_elsewhere: bool = False
    """Whether a demonstration did better than all of training, or an evaluation episode succeeded."""
    values: Values | None = None
    explore_more: Remedy = field(default=Remedy("explore more"))
    explore_less: Remedy = field(default=Remedy("explore less"))


_MORE_STEPS = Remedy("train longer")
_OUTLOOKS = {
    "unrewarded": "unrewarded",
    "early": "early",
    "improving": "improving",
    "unchanged": "flat",
    "no_progress": "flat",
    "flat": "flat",
}


def findings(evidence: Evidence) -> list[Finding]:
    """The run's findings, with the one that matters most first."""
    if reached := [goal for goal in evidence.goals if goal.reached >= goal.wanted]:
        advice = "check it on more episodes, and then use it"
        return [Finding("solved", f"the task is solved: {reached[0]}", advice), *_impossible_values(evidence)]
    if not len(evidence.returns):
        return [_too_early()]
    run = _Run(evidence)
    if (unrewarded := run.unrewarded()) is not None:
        return [unrewarded]
    return [*run.progress(), *_impossible_values(evidence)]


def outlook(found: Sequence[Finding]) -> str | None:
    """The findings in one word. None if the task is solved, or may be."""
    names = [finding.name for finding in found]
    if "best_seen" in names:
        return None
    return next((_OUTLOOKS[name] for name in names if name in _OUTLOOKS), None)


def as_text(step: int, found: Sequence[Finding]) -> str:
    lines = [f"After {step:,} steps:"]
    for finding in found:
        settings = ", ".join(f"{name}={value}" for name, value in (finding.settings or {}).items())
        lines += ["", f"{finding.text[0].upper()}{finding.text[1:]}."]
        lines += [f"Try: {finding.advice}{f' ({settings})' if settings else ''}."]
    return "\n".join(lines)


def _finding(name: str, text: str, remedy: Remedy) -> Finding:
    return Finding(name, text, remedy.advice, dict(remedy.settings))


def _too_early() -> Finding:
    return _finding("early", "it has played too few episodes to show a trend", _MORE_STEPS)


def _impossible_values(evidence: Evidence) -> list[Finding]:
    if (values := evidence.values) is None:
        return []
    slack = JUDGING.range_slack * (values.high - values.low)
    low = values.low - JUDGING.value_slack * abs(values.low) - slack
    if low <= values.start <= values.high + JUDGING.value_slack * abs(values.high) + slack:
        return []
    text = (
        f"its value of the start state is {values.start:.4g}, but the rewards that it has seen allow only "
        f"{values.low:.4g} to {values.high:.4g}"
    )
    return [_finding("impossible_values", text, values.remedy)]


class _Run:
    """The training episodes, in three stretches."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.totals = evidence, np.array(evidence.returns, np.float32).astype(float)
        self.steps = int(np.sum(evidence.lengths))
        left = 1 - np.cumsum(evidence.lengths) / self.steps
        self.first = self.totals[: min(JUDGING.first_episodes, len(self.totals) // 3)]
        self.before = self.totals[(left >= JUDGING.last_share) & (left < 2 * JUDGING.last_share)]
        self.last = self.totals[left < JUDGING.last_share]
        # The journal holds float32.
        self.worst = float(self.totals.min())
        self.best = float(np.array([self.totals.max(), *evidence.final], np.float32).max())
        self.spread = self.best - self.worst

    def unrewarded(self) -> Finding | None:
        if self.best > 0 or self.evidence.rewarded_elsewhere:
            return None
        if not self.spread:
            detail = f"every episode returned {self.best:.4g}"
        elif any(goal.measure == "return" and goal.wanted > 0 for goal in self.evidence.goals):
            detail = "no episode had a positive return"
        else:
            return None
        remedy = Remedy("train longer, so that it explores further")
        return _finding("unrewarded", f"it never saw a reward: {detail}", remedy)

    def progress(self) -> list[Finding]:
        best_seen = self._best_seen()
        if min(len(self.first), len(self.last)) < JUDGING.fewest_episodes or not len(self.before):
            return best_seen or [_too_early()]
        rising, behind = self._training_rises(), self._no_better_than_at_first()
        if rising or (np.mean(self.last == self.worst) >= JUDGING.sparse_share and self.spread):
            remedy = _MORE_STEPS
        else:
            remedy = self.evidence.explore_less if behind else self.evidence.explore_more
        found = []
        if (unchanged := self._unchanged()) is not None:
            found.append(
                _finding("unchanged", f"the deployed policy has stopped changing: {unchanged}", remedy)
            )
        elif self._evaluation_rises():
            found.append(_finding("improving", "its evaluation return was still improving", _MORE_STEPS))
        elif rising and not behind:
            found.append(_finding("improving", "its training return was still improving", _MORE_STEPS))
        if behind and not (best_seen and self._near_best(self.last.mean())):
            text = (
                f"training is no better than at first: its last episodes returned {self.last.mean():.4g} on "
                f"average, and its first {len(self.first)} returned {self.first.mean():.4g}"
            )
            return [*found, _finding("no_progress", text, remedy)]
        return best_seen + found or [_finding("flat", "its return had stopped improving", remedy)]

    def _best_seen(self) -> list[Finding]:
        """Without a target, it judges by the best episode, provided that the values are possible."""
        final = self.evidence.final
        if _impossible_values(self.evidence):
            return []
        if self.evidence.goals or not len(final) or not self._near_best(np.float32(np.mean(final))):
            return []
        text = (
            f"it does about as well as its best episode, {self.best:.4g}, and no target says if that is good"
        )
        return [Finding("best_seen", text, "if you know the best return, give it as target_return")]

    def _near_best(self, total: Any) -> bool:
        return bool(total >= self.best - JUDGING.near * self.spread)

    def _first_success(self) -> bool:
        earlier = self.totals[: -len(self.last)]
        return bool(np.ptp(earlier) == 0 and self.last.max() > earlier[0])

    def _training_rises(self) -> bool:
        needed = max(JUDGING.sure * _error(self.before, self.last), JUDGING.slight * self.spread)
        return self._first_success() or bool(self.last.mean() - self.before.mean() > needed)

    def _no_better_than_at_first(self) -> bool:
        lead = self.last.mean() - self.first.mean()
        return not self._first_success() and bool(lead <= JUDGING.no_better * _error(self.first, self.last))

    def _is_late(self, step: int) -> bool:
        return step > (1 - JUDGING.last_share) * self.steps

    def _evaluation_rises(self) -> bool:
        """Whether the late evaluations are, on average, clearly above all the earlier ones."""
        late = [one for one in self.evidence.evaluations if self._is_late(one.step)]
        earlier = [one.mean for one in self.evidence.evaluations if not self._is_late(one.step)]
        if not (late and earlier):
            return False
        lead = np.mean([one.mean for one in late]) - max(earlier)
        error = np.mean([one.std for one in late]) / math.sqrt(len(late) * max(1, len(self.evidence.final)))
        return bool(lead > max(JUDGING.sure * error, JUDGING.slight * self.spread))

    def _unchanged(self) -> str | None:
        """What shows that the policy was the same throughout the run's end, if anything does."""
        evaluations, final, since = (
            self.evidence.evaluations,
            self.evidence.final,
            self.evidence.deployed_since,
        )
        equal: list[Evaluated] = []
        for one in reversed(evaluations):
            if one[1:] != evaluations[-1][1:]:
                break
            equal.append(one)
        if len(equal) >= JUDGING.repeats and not self._is_late(equal[-1].step):
            # The policy may have changed after the last of them.
            chance = max(equal[0].std, float(np.std(final))) if len(final) else math.inf
            if math.isclose(np.mean(final or [0]), equal[0].mean, rel_tol=1e-5, abs_tol=chance):
                return (
                    f"all {len(equal)} evaluations from step {equal[-1].step:,} on gave {equal[0].mean:.4g}"
                )
        if since is not None and not self._is_late(since):
            return f"no newer one has beaten it since step {since:,}"
        return None


def _error(one: NDArray[np.float64], other: NDArray[np.float64]) -> float:
    """The standard error of the difference between their means."""
    return math.sqrt(one.var() / len(one) + other.var() / len(other))
