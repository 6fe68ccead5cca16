"""Learns from the stored steps which inputs make a state, and which are noise or clutter.

An input counts until the data shows that it should not, so on a clean task states are told apart exactly.

| The input | Tells states apart | The network reads it |
|---|---|---|
| is influenced by the agent, changes only now and then, or moves among a few values | yes | in full |
| is scattered around a few true values by a sensor | by its true value | in full |
| is white noise | no | scaled down, unless it matters |
| is a clock | no | scaled down, unless the reward or the ending depends on it |
| is a random walk | only if it matters | scaled down, unless it matters |
| moves by itself in another way | only if it matters | in full |

An input matters if it helps to predict the reward, the ending, or what an action does.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voql_torch.data.influence import (
    Outcomes,
    Steps,
    bears_on,
    correlation,
    count_values,
    find_influence,
    follows_level,
    is_redrawn,
)
from voql_torch.data.replay import Replay
from voql_torch.data.sameness import EXACT, Sameness
from voql_torch.data.sensor_noise import find_true_values
from voql_torch.data.store import Array
from voql_torch.spaces.layout import Layout


@dataclass(frozen=True)
class Clutter:
    first_steps: int = 256
    """The inputs are first judged at this many steps."""
    growth: float = 1.5
    """They are judged afresh each time the data has grown by this factor."""
    most_steps: int = 4096
    """They are judged on a sample of at most this many steps."""
    most_readings: int = 2**20
    """With many inputs it is smaller, and has about this many readings, but at least `first_steps` steps."""
    few_values: int = 16
    """An input that moves among no more values than this, as an obstacle on a grid does, always counts."""
    white_below: float = 0.25
    """An input is white noise if it is less correlated than this with itself one and two steps earlier."""
    restless: float = 0.42
    """One that changes on a smaller share of the steps counts, unless it is redrawn or follows the level. A
    coin changes on half."""
    steady: float = 0.05
    """One counts time if its changes vary by less than this share of their mean."""
    smooth_steps: int = 2048
    """One that neither counts time nor is a random walk is judged only from this many steps on. It is like a
    position, and an action's effect on that can be slow to show."""
    witnesses: int = 48
    """Of the inputs that count anyway, this many that change most often are used to judge the others."""
    strays: float = 0.02
    """Noise around one value is judged without this share of its readings at either end."""
    latest_steps: int = 8
    """Causes are looked for in this many latest steps. A cue is also looked for in the episode's first."""
    longest_stretch: int = 256
    """Each episode is one independent piece of evidence, and a long one is cut into pieces of this length."""
    most_actions: int = 64
    """Beyond this many actions, several share a column."""


CLUTTER = Clutter()


def sameness_is_due(steps_before: int, steps_now: int) -> bool:
    """Whether the data has passed one of the sizes at which the inputs are judged."""

    def sizes_passed(steps: int) -> int:
        if steps < CLUTTER.first_steps:
            return 0
        return 1 + int(math.log(steps / CLUTTER.first_steps, CLUTTER.growth))

    return sizes_passed(steps_now) > sizes_passed(steps_before)


class Suspects(NamedTuple):
    """The places of the inputs that are clutter unless the agent influences them."""

    white: Array
    clocks: Array
    walks: Array
    """Random walks."""
    smooth: Array
    """All else that moves on its own, as a gliding obstacle does."""

    @property
    def inputs(self) -> Array:
        return np.concatenate(self)

    def among(self, inputs: Array) -> "Suspects":
        return Suspects(*(np.intersect1d(kind, inputs) for kind in self))


def learn_sameness(replay: Replay, layout: Layout, previous: Sameness, rng: np.random.Generator) -> Sameness:
    """From a replay with one step to a decision. Pictures and goals always count in full."""
    width = len(layout.categories) + len(layout.low)
    size = min(CLUTTER.most_steps, max(CLUTTER.first_steps, CLUTTER.most_readings // max(1, width)))
    sample = rng.permutation(np.flatnonzero(replay.before >= 0))[:size]
    # While one action is all that was taken, nothing can show the agent's influence.
    if not width or 2 * len(sample) < CLUTTER.first_steps or (replay.action == replay.action[0]).all():
        return EXACT._replace(cues=previous.cues)
    rows, allowed = replay.store.observations["row"][:, :width], _may_be_clutter(layout)
    seen = replay.observation[sample - 1], replay.observation[sample], replay.next_observation[sample]
    readings = rows[np.stack(seen)].astype(np.float32)

    noisy = find_true_values(*readings[1:])
    noisy = noisy.only(allowed[noisy.inputs] & (noisy.inputs >= len(layout.categories)))
    denoised = noisy.only(~noisy.has_one_value)._replace(cues=previous.cues)
    earlier, before, after = _without_strays(denoised.cleaned(readings), noisy.ignored)
    length = len(replay) / len(replay.run_ends)
    steps = Steps(earlier, before, after, _action_features(replay, sample), replay.level[sample], length)

    suspects = _find_suspects(steps, allowed, len(replay))
    if not len(suspects.inputs):
        return denoised
    tested = np.append(suspects.inputs, _witnesses(steps, suspects.inputs))
    verdict = find_influence(steps.of(tested), rng)
    idle = suspects.among(tested[verdict.uninfluenced])
    # If the agent influences nothing but its rewards, the inputs are the task itself, as in a game of recall.
    is_passive = not (verdict.influenced.any() or layout.pictures) and np.ptp(replay.raw_reward) > 0
    if is_passive or not len(idle.inputs):
        return denoised

    bearing = _find_bearing(replay, rows, denoised, np.setdiff1d(tested, idle.inputs), idle, size, rng)
    # A policy that has learnt to follow a cue no longer makes the mistakes that reveal it.
    cues = np.union1d(bearing.inputs, previous.cues)
    # Noise around one value keeps its reach, since that value may change one day.
    flat = np.intersect1d(noisy.ignored, idle.white)
    clutter = np.setdiff1d(idle.inputs, np.concatenate([bearing.walks, bearing.smooth, flat]))
    sameness = noisy.only(~noisy.has_one_value | np.isin(noisy.inputs, flat))
    sameness = sameness.ignoring(clutter, np.sort(steps.before[:, clutter], 0)[len(sample) // 2])
    return sameness._replace(quiet=np.setdiff1d(idle.inputs, np.append(cues, idle.smooth)), cues=cues)


def _find_suspects(steps: Steps, allowed: Array, stored: int) -> Suspects:
    """Sorts the `allowed` inputs by how they move. Most tasks on codes or grids have no suspect."""
    (inputs,) = np.nonzero(allowed & (steps.before != steps.after).any(0))
    earlier, before, after = (rows.T[inputs] for rows in (steps.earlier, steps.before, steps.after))
    change = after - before
    moves = (change != 0).mean(1)
    white = np.abs([correlation(earlier, after), correlation(before, after)]).max(0) < CLUTTER.white_below
    # A cell that a ball passes through is hardly correlated with its past either, but it seldom changes.
    white &= moves >= CLUTTER.restless
    many = ~white & (count_values(after) > CLUTTER.few_values)
    # What changes only now and then is often the agent's doing, by a route that no input shows.
    timed, monotone = follows_level(after, steps.level), (change >= 0).all(1) | (change <= 0).all(1)
    free = many & ((moves >= CLUTTER.restless) | timed | is_redrawn(before, after))
    clocks = free & timed & monotone
    random_walk = np.abs(correlation(before - earlier, change)) < CLUTTER.white_below
    walks = free & ~monotone & random_walk
    steady = change.std(1) < CLUTTER.steady * np.abs(change.mean(1))
    smooth = free & ~clocks & ~walks & (steady | (stored >= CLUTTER.smooth_steps))
    return Suspects(*(inputs[kind] for kind in (white, clocks, walks, smooth)))


def _witnesses(steps: Steps, suspects: Array) -> Array:
    """The other inputs that change most often. The agent may influence a suspect through them."""
    changes = (steps.before != steps.after).sum(0)
    others = np.setdiff1d(np.flatnonzero(changes), suspects)
    return np.asarray(others[np.argsort(-changes[others], kind="stable")[: CLUTTER.witnesses]])


def _may_be_clutter(layout: Layout) -> Array:
    """Flags the codes and numbers that are no goal, no text and no cell of a grid of codes."""
    codes = len(layout.categories)
    flags = np.ones(codes + len(layout.low), bool)
    flags[list(layout.achieved_goal + layout.desired_goal)] = False
    flags[codes + np.flatnonzero(layout.text)] = False
    for grid in layout.code_grids:
        flags[grid.span] = False
    return flags


def _without_strays(readings: Array, flat: Array) -> Array:
    """Clips the `flat` inputs, of readings (3, n, m), so that a few far readings do not hide the noise."""
    lowest, highest = np.quantile(readings[0][:, flat], [CLUTTER.strays, 1 - CLUTTER.strays], axis=0)
    readings[..., flat] = readings[..., flat].clip(lowest, highest)
    return readings


def _find_bearing(
    replay: Replay,
    rows: Array,
    denoised: Sameness,
    state: Array,
    idle: Suspects,
    size: int,
    rng: np.random.Generator,
) -> Suspects:
    """The `idle` inputs that bear on the reward, the ending, or what an action does to the `state` inputs.

    Half of the sample are steps with an unusual reward or an ending, if there are that many.
    """
    unusual = (replay.raw_reward != np.median(replay.raw_reward)) | replay.terminated
    order = rng.permutation(len(replay))
    sample = np.sort(np.append(order[unusual[order]][: size // 2], order[~unusual[order]][: size // 2]))
    before, after = (
        denoised.cleaned(rows[own[sample]])[:, state].astype(float)
        for own in (replay.observation, replay.next_observation)
    )
    actions, reward, ended = (
        _action_features(replay, sample),
        replay.raw_reward[sample],
        replay.terminated[sample],
    )
    payoffs, moves = Outcomes(before, after, actions, reward, ended).unexplained(rng)
    effects = np.hstack([payoffs, moves])

    seen = replay.observation[np.column_stack([_latest(replay, sample), _first(replay, sample)]).T]
    stretch = np.column_stack([replay.run[sample], replay.level[sample] // CLUTTER.longest_stretch])
    starts = np.append(0, 1 + np.flatnonzero(np.diff(stretch, axis=0).any(1)))
    is_cue = bears_on(rows[seen[:-1, :, None], idle.white], effects)
    # The first reading, and those of the other kinds, are alike for many steps, which so count as one.
    is_cue |= bears_on(rows[seen[-1:, :, None], idle.white], effects, starts)

    def bearing(inputs: Array, on: Array) -> Array:
        return np.asarray(inputs[bears_on(rows[seen[:1, :, None], inputs], on, starts)])

    # Under a partial view a clock always says a little about the next observation.
    clocks = bearing(idle.clocks, payoffs)
    return Suspects(idle.white[is_cue], clocks, bearing(idle.walks, effects), bearing(idle.smooth, effects))


def _action_features(replay: Replay, sample: Array) -> Array:
    """The action, the one before it, and the mean of the latest, (n, 3a)."""
    actions = replay.action[_latest(replay, sample)]
    if actions.ndim == 2:
        columns = min(CLUTTER.most_actions, int(actions.max()) + 1)
        actions = np.eye(columns, dtype=np.float32)[actions % columns]
    return np.hstack([actions[:, 0], actions[:, 1], actions.mean(1)])


def _latest(replay: Replay, sample: Array) -> Array:
    """Each of these rows, and those just before it in its episode, (n, latest steps)."""
    return np.asarray(
        np.maximum(sample[:, None] - np.arange(CLUTTER.latest_steps), _first(replay, sample)[:, None])
    )


def _first(replay: Replay, sample: Array) -> Array:
    return np.asarray(np.append(0, replay.run_ends + 1)[replay.run[sample]])
