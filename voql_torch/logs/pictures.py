"""The histograms and pictures of the last update."""

from collections.abc import Sequence

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.logs import summaries
from voql_torch.logs.drawing import SIZE, Axis, heat_map
from voql_torch.logs.records import Array, Plane, PlanRecord

_CELLS = 32
_LEVEL_CELLS = 60


def pictures(plan: PlanRecord, switches: Sequence[tuple[int, float]], steps: int) -> list[Summary.Value]:
    """`switches` holds the step and level of each episode that switched, in the run's `steps` so far."""
    pairs, levels, sigma, optimistic = plan.pairs, plan.levels, plan.sigma, plan.optimistic_bonus
    x = _level_axis(int(max([levels.max(), *(level for _, level in switches)])) + 1)
    drawn = {
        "by_level/bonus": _spread("Bonus by level", x, levels, "optimistic bonus", optimistic[pairs]),
        "by_level/variance": _spread("Variance by level", x, levels, "sigma-bar squared", sigma[pairs] ** 2),
        "by_level/switch": _switch_points(x, switches, steps),
    }
    if (plane := plan.plane(_CELLS)) is not None:
        drawn |= _maps(plane)
    return [
        *summaries.log_histogram("histograms/log10_optimistic_bonus", optimistic),
        *summaries.log_histogram("histograms/log10_outer_bonus", plan.outer_bonus),
        *summaries.log_histogram("histograms/log10_weight", sigma**-2.0),
        *(summaries.image(tag, png, SIZE) for tag, png in drawn.items()),
    ]


def _level_axis(levels: int) -> Axis:
    """Every cell holds as many levels as the next, or the picture would show stripes."""
    each = -(-levels // _LEVEL_CELLS)
    cells = -(-levels // each)
    return Axis("level", 0, cells * each - 1, cells=cells)


def _spread(title: str, x: Axis, levels: Array, label: str, values: Array) -> bytes:
    """How many decisions of each level have each value. Zeros count in the lowest cell."""
    positive = values[values > 0]
    low, high = (float(positive.min()), float(positive.max())) if len(positive) else (1e-9, 1e-9)
    y = Axis(label, low / 1.2, high * 1.2, log=True)
    return heat_map(title, _counts(x, levels, y, np.maximum(values, low)), x, y, "decisions", log=True)


def _switch_points(x: Axis, switches: Sequence[tuple[int, float]], steps: int) -> bytes:
    when, levels = np.reshape(switches, (-1, 2)).T
    y = Axis("training step", 0, steps)
    title = "Switch point by level" if switches else "Switch point by level: none yet"
    return heat_map(title, _counts(x, levels, y, when), x, y, "episodes")


def _maps(plane: Plane) -> dict[str, bytes]:
    x, y = (Axis(f"observation[{i}]", plane.low[i], plane.high[i]) for i in range(2))
    coverage = _counts(x, plane.visited[:, 0], y, plane.visited[:, 1])
    return {
        "maps/coverage": heat_map("Coverage", coverage, x, y, "visits", log=True),
        "maps/value": heat_map("Value of the deployed policy", plane.values, x, y, "value at level 0"),
    }


def _counts(x: Axis, xs: Array, y: Axis, ys: Array) -> Array:
    """How many points lie in each cell, or NaN for none."""

    def cells(axis: Axis, values: Array) -> Array:
        if axis.cells:
            return (values * axis.cells // (axis.high + 1)).astype(int)
        return (axis.place(values) * _CELLS).clip(0, _CELLS - 1).astype(int)

    counts = np.bincount(cells(x, xs) * _CELLS + cells(y, ys), minlength=(x.cells or _CELLS) * _CELLS)
    return np.where(counts > 0, counts, np.nan).reshape(-1, _CELLS)
