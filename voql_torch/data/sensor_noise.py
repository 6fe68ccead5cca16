"""Finds the inputs whose readings a noisy sensor scatters around a few true values."""

from dataclasses import dataclass

import numpy as np

from voql_torch.data.influence import correlation
from voql_torch.data.sameness import EXACT, Sameness, nearest
from voql_torch.data.store import Array


@dataclass(frozen=True)
class SensorNoise:
    """Distances are in standard deviations of an input's noise."""

    restless: float = 0.5
    """An input can be noisy only if it changes on this share of the steps."""
    core: float = 2.5
    """A true value is the mean of the readings within this distance of it."""
    reach: float = 5.0
    """A reading within this distance of a true value stands for it."""
    most_values: int = 48
    """An input that needs more true values than this is continuous."""
    most_scatter: float = 1.0
    """So is one whose median reading is further than this from its true value."""
    most_correlation: float = 0.2
    """So is one whose errors at successive steps, or their sizes, are more correlated than this."""
    rare: float = 0.1
    """A value that fewer than this share of the readings have may be only the noise's tail."""
    lasting: float = 0.2
    """It is, if fewer than this share of them last for a second step."""
    longest_tail: float = 20.0
    """But not if it is further than this from every other value."""
    tail_margin: float = 1.5
    """The reach is then at least this many times the largest error so far."""


SENSOR_NOISE = SensorNoise()
_MEDIAN_CHANGE = 0.954
"""The median distance between two draws from a standard normal distribution."""
_REFINEMENTS = 4


def find_true_values(before: Array, after: Array) -> Sameness:
    """From the float32 rows, (n, m) each, before and after some steps."""
    rules = SENSOR_NOISE
    (inputs,) = np.nonzero((before != after).mean(0) >= rules.restless)
    if not len(inputs):
        return EXACT
    readings = np.stack([before[:, inputs], after[:, inputs]])
    deviation = _deviation(np.abs(readings[1] - readings[0]))
    modes, covered = _modes(readings.reshape(-1, len(inputs)), deviation)
    lasting = _without_tails(modes, _rounded(readings, modes), deviation)
    # A place that the agent only passes through is rare and brief too, but it leaves a pattern in the errors.
    is_enough, _ = _judge(readings, lasting, deviation)
    values = np.where(is_enough, lasting, np.vstack([lasting[:1], modes]))
    is_noise, reach = _judge(readings, values, deviation)
    return Sameness(inputs, values, reach).only(covered & is_noise)


def _rounded(readings: Array, values: Array) -> Array:
    return nearest(readings, values, np.full(values.shape[1], np.inf, np.float32))


def _judge(readings: Array, values: Array, deviation: Array) -> tuple[Array, Array]:
    """Flags the inputs whose errors around these values are small and white, and gives each input's reach."""
    rules = SENSOR_NOISE
    errors = (readings - _rounded(readings, values)) / deviation.astype(float)
    narrow = np.median(np.abs(errors[0]), axis=0) < rules.most_scatter
    usual = errors.clip(-rules.reach, rules.reach)
    white = np.abs(correlation(usual[0].T, usual[1].T)) < rules.most_correlation
    white &= correlation(np.abs(usual[0]).T, np.abs(usual[1]).T) < rules.most_correlation
    scattered = (errors != 0).mean((0, 1)) >= rules.restless
    reach = deviation * np.maximum(rules.reach, rules.tail_margin * np.abs(errors).max((0, 1)))
    return narrow & white & scattered, reach.astype(np.float32)


def _deviation(changes: Array) -> Array:
    """The noise's standard deviation, from the small changes: those at which the true value stayed."""
    ordered, inputs = np.sort(changes.T), np.arange(changes.shape[1])
    zeros = (ordered == 0).sum(1)
    small = (zeros + len(changes)) // 2
    for _ in range(_REFINEMENTS):
        deviation = ordered[inputs, (zeros + small) // 2] / _MEDIAN_CHANGE
        small = (ordered <= SENSOR_NOISE.reach * deviation[:, None]).sum(1)
    return np.asarray(deviation)


def _modes(readings: Array, deviation: Array) -> tuple[Array, Array]:
    """Picks values, (K, c), until each reading is within reach of one. Flags the inputs where that worked."""
    readings = np.ascontiguousarray(readings.T)
    left, inputs = np.ones(readings.shape, bool), np.arange(len(readings))
    values: list[Array] = []
    while len(inputs) and len(values) < SENSOR_NOISE.most_values:
        own, own_left, width = readings[inputs], left[inputs], deviation[inputs, None]
        mode = readings[inputs, own_left.argmax(1)][:, None]
        for _ in range(_REFINEMENTS):
            offsets = own - mode
            near = (np.abs(offsets) <= SENSOR_NOISE.core * width) & own_left
            mode += ((offsets * near).sum(1) / near.sum(1).clip(1))[:, None]
        values.append(values[0].copy() if values else np.zeros(len(readings), np.float32))
        values[-1][inputs] = mode[:, 0]
        left[inputs] &= np.abs(own - mode) >= SENSOR_NOISE.reach * width
        inputs = inputs[left[inputs].any(1)]
    return np.array(values), np.asarray(~left.any(1))


def _without_tails(values: Array, rounded: Array, deviation: Array) -> Array:
    """Puts the commonest value first, and in the place of each that is rare and does not last.

    Args:
        rounded: (2, n, c), the value that each reading is nearest to, before and after each step.
    """
    before, after = rounded
    counts = np.array([(after == value).sum(0) for value in values])
    stays = np.array([((after == value) & (before == value)).sum(0) for value in values])
    real = (counts >= SENSOR_NOISE.rare * len(after)) | (stays > SENSOR_NOISE.lasting * counts)
    commonest = np.take_along_axis(values, counts.argmax(0)[None], 0)
    gaps = np.abs(values[:, None] - np.where(real, values, commonest)).min(1)
    real |= gaps > SENSOR_NOISE.longest_tail * deviation
    return np.vstack([commonest, np.where(real, values, commonest)])
