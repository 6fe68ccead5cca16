"""The histograms and pictures of the current plan."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.experience.store import Array
from voql_torch.logs import summaries
from voql_torch.logs.drawing import SIZE, Axis, heat_map
from voql_torch.logs.measures import pair_bonuses, step_pairs

if TYPE_CHECKING:
    from voql_torch.training.voql import VOQL

_CELLS = 32
_LEVEL_CELLS = 60
_UNBOUNDED = 1e30


def pictures(agent: "VOQL", switches: Sequence[tuple[int, float]]) -> list[Summary.Value]:
    """For a plan that has data. `switches` holds the step and level of each episode that switched."""
    planner = agent.learner.planner
    pairs, sigma, (optimistic, outer) = step_pairs(planner), planner.plan.sigma, pair_bonuses(planner)
    levels = planner.store.steps["level"]
    x, planned = _level_axis(int(levels.max()) + 1), levels[: len(pairs)]
    drawn = {
        "by_level/bonus": _spread("Bonus by level", x, planned, "optimistic bonus", optimistic[pairs]),
        "by_level/variance": _spread("Variance by level", x, planned, "sigma-bar squared", sigma[pairs] ** 2),
        "by_level/switch": _switch_points(x, switches, agent.num_timesteps),
    }
    if planner.problem.function_class != "linear" and planner.problem.layout.sizes == [0, 2]:
        drawn |= _maps(agent)
    return [
        *summaries.log_histogram("histograms/log10_optimistic_bonus", optimistic),
        *summaries.log_histogram("histograms/log10_outer_bonus", outer),
        *summaries.log_histogram("histograms/log10_weight", sigma**-2.0),
        *(summaries.image(tag, png, SIZE) for tag, png in drawn.items()),
    ]


def _level_axis(levels: int) -> Axis:
    """Every cell holds as many levels as the next, or the picture would show stripes."""
    each = -(-levels // _LEVEL_CELLS)
    cells = -(-levels // each)
    return Axis("level", 0, cells * each - 1, cells=cells)


def _spread(title: str, x: Axis, levels: Array, label: str, values: Array) -> bytes:
    """How many steps of each level have each value. Zeros count in the lowest cell."""
    positive = values[values > 0]
    low, high = (float(positive.min()), float(positive.max())) if len(positive) else (1e-9, 1e-9)
    y = Axis(label, low / 1.2, high * 1.2, log=True)
    return heat_map(title, _counts(x, levels, y, np.maximum(values, low)), x, y, "steps", log=True)


def _switch_points(x: Axis, switches: Sequence[tuple[int, float]], steps: int) -> bytes:
    when, levels = np.reshape(switches, (-1, 2)).T
    y = Axis("training step", 0, steps)
    title = "Switch point by level" if switches else "Switch point by level: none yet"
    return heat_map(title, _counts(x, levels, y, when), x, y, "episodes")


def _maps(agent: "VOQL") -> dict[str, bytes]:
    """Over a plane of observations, within its bounds or, where it has none, those of the data."""
    store, problem = agent.learner.store, agent.task.problem
    seen = store.observations["row"].astype(float)
    bounds = np.array([problem.layout.low, problem.layout.high])
    low, high = np.where(np.abs(bounds) < _UNBOUNDED, bounds, [seen.min(0), seen.max(0)])
    x, y = (Axis(f"observation[{i}]", low[i], high[i]) for i in range(2))
    visited = seen[store.states["observation"][store.transitions["successor"][store.steps["transition"]]]]
    coverage = _counts(x, visited[:, 0], y, visited[:, 1])

    middles = (np.arange(_CELLS) + 0.5) / _CELLS
    grid = low + (high - low) * np.stack(np.meshgrid(middles, middles, indexing="ij"), 2).reshape(-1, 2)
    # A table knows nothing of the points between whole numbers.
    grid = np.where((seen == seen.round()).all(0), grid.round() + 0.0, grid)
    rows = torch.as_tensor(grid.astype(problem.dtype), device=agent.device)
    with torch.no_grad():
        values = agent.policy(rows, rows.new_zeros(len(rows), dtype=torch.long)).amax(1).view(_CELLS, _CELLS)
    # Far from the data the fit can be wild, and would take up the whole colour scale.
    known = agent.learner.planner.recipe.value_range
    values = values.clamp(known.floor * known.span, known.cap * known.span)
    return {
        "maps/coverage": heat_map("Coverage", coverage, x, y, "visits", log=True),
        "maps/value": heat_map(
            "Value of the deployed policy", values.cpu().numpy(), x, y, "value at level 0"
        ),
    }


def _counts(x: Axis, xs: Array, y: Axis, ys: Array) -> Array:
    """How many points lie in each cell, or NaN for none."""

    def cells(axis: Axis, values: Array) -> Array:
        if axis.cells:
            return (values * axis.cells // (axis.high + 1)).astype(int)
        return (axis.place(values) * _CELLS).clip(0, _CELLS - 1).astype(int)

    counts = np.bincount(cells(x, xs) * _CELLS + cells(y, ys), minlength=(x.cells or _CELLS) * _CELLS)
    return np.where(counts > 0, counts, np.nan).reshape(-1, _CELLS)
