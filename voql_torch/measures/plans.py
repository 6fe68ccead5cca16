"""The records of the learner's state and of its current plan. Making them changes nothing."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from voql_torch.acting.learner import Learner
from voql_torch.core.eluder import eluder_dimension
from voql_torch.core.heads import Head
from voql_torch.experience.store import Array
from voql_torch.features.trunks import Output
from voql_torch.logs.records import Plane, PlanRecord, Status
from voql_torch.planning.dataset import Dataset
from voql_torch.planning.plan import Plan
from voql_torch.shield import shielded

_UNBOUNDED = 1e30


def status(learner: Learner) -> Status:
    tally, planner, recipe = learner.tally, learner.planner, learner.planner.recipe
    return Status(
        steps=tally.steps,
        switch_share=tally.switches / max(1, tally.episodes),
        plans=planner.plans,
        planned=planner.extent + tally.forgotten if planner.extent else 0,
        buffer_steps=len(learner.store.steps),
        trust=recipe.trust,
        hold=recipe.hold,
        discount=recipe.discount ** (1 / recipe.hold),
        shortfall=recipe.shortfall,
    )


@shielded
def plan_record(learner: Learner) -> PlanRecord | None:
    """None if the plan has no data. Its functions must be called before the learner goes on."""
    planner, data = learner.planner, learner.planner.dataset()
    if not len(data.chosen):
        return None
    plan, stored = planner.plan, data.replay.step[data.chosen]
    order = np.argsort(stored)
    pairs, on_arrival = data.step_pair[order], learner.config.weights == "arrival"
    sigmas = data.replay.sigma[data.chosen[order]] if on_arrival else plan.sigma[pairs]
    # The store's last step is the run's last. Steps from `add_episode` count as coming before the run.
    offset = learner.tally.steps - len(learner.store.steps)
    complete = len(data.chosen) == len(data.replay) and not learner.tally.forgotten
    losses = {head.name.lower(): loss for head, loss in zip(Head, plan.losses.tolist(), strict=True)}
    optimistic, outer = pair_bonuses(plan, data)
    return PlanRecord(
        step=planner.extent + offset,
        optimistic_bonus=optimistic,
        outer_bonus=outer,
        sigma=plan.sigma,
        losses=losses | ({"trunk": planner.trunk_loss} if planner.trunk_loss else {}),
        pairs=pairs,
        levels=data.level[order],
        arrivals=stored[order] + 1 + offset if complete else None,
        eluder=partial(_eluder_curve, plan, data, pairs, sigmas),
        plane=partial(_plane, learner),
    )


def pair_bonuses(plan: Plan, data: Dataset) -> Array:
    """b_1 and b_2 at each pair, (2, P). Each is its multiple of a width plus that of the trunk's novelty."""
    bonuses = []
    for number, group in enumerate(plan.groups):
        states, actions = map(data.tensor, (data.local_states(number), data.action[data.pairs_of(number)]))
        widths, estimates = group.known.widths, group.known.features.estimates
        assert widths is not None
        both = torch.stack(plan.optimism.bonuses(widths[states, :, actions]))
        if estimates is not None:
            # b_2 is what the over-pessimistic head takes off.
            shares = torch.stack([plan.curiosity[Head.OPTIMISTIC], -plan.curiosity[Head.OVER_PESSIMISTIC]])
            both = both + shares * estimates[states, Output.NOVELTY, actions].clamp(min=0)
        bonuses.append(both)
    return torch.cat(bonuses, 1).cpu().numpy().astype(float)


@shielded
def _eluder_curve(plan: Plan, data: Dataset, pairs: Array, sigmas: Array) -> Array:
    ridge, groups = plan.radii.ridge, len(plan.groups)
    if plan.recipe.table:
        return eluder_dimension(torch.tensor(pairs), torch.tensor(sigmas), ridge).numpy() / groups

    scores = np.zeros(len(pairs))
    for group, steps in _by_value(data.group[pairs]):
        states = data.local_states(group)[pairs[steps] - data.starts[group]]
        actions, dense = data.action[pairs[steps]], plan.groups[group].known.features.dense
        # Features of the state alone have one block of weights for each action, and the blocks never meet.
        for _, own in _by_value(actions * (dense.ndim == 2)):
            rows = dense[states[own]] if dense.ndim == 2 else dense[states[own], actions[own]]
            curve = eluder_dimension(rows, data.tensor(sigmas[steps[own]]), ridge)
            scores[steps[own]] = np.diff(curve.cpu().numpy(), prepend=0)
    return scores.cumsum() / groups


@shielded
def _plane(learner: Learner, cells: int) -> Plane | None:
    """Within the observations' bounds or, where they have none, those of the data."""
    store, problem = learner.store, learner.problem
    if problem.function_class == "linear" or problem.layout.sizes != [0, 2]:
        return None
    seen = store.observations["row"].astype(float)
    bounds = np.array([problem.layout.low, problem.layout.high])
    low, high = np.where(np.abs(bounds) < _UNBOUNDED, bounds, [seen.min(0), seen.max(0)])

    middles = (np.arange(cells) + 0.5) / cells
    grid = low + (high - low) * np.stack(np.meshgrid(middles, middles, indexing="ij"), 2).reshape(-1, 2)
    # A table knows nothing of the points between whole numbers.
    grid = np.where((seen == seen.round()).all(0), grid.round() + 0.0, grid)
    rows = torch.as_tensor(grid.astype(problem.dtype), device=learner.planner.device)
    with torch.no_grad():
        values = learner.policy(rows, rows.new_zeros(len(rows), dtype=torch.long)).amax(1).view(cells, cells)
    # Far from the data the fit can be wild, and would take up the whole colour scale.
    known = learner.planner.recipe.value_range
    values = values.double().clamp(known.floor * known.span, known.cap * known.span)
    return Plane(low, high, seen[store.steps["next_observation"]], values.cpu().numpy())


def _by_value(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with the places that hold it in ascending order."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        if len(places):
            yield int(keys[places[0]]), places
