"""Numbers that describe the current plan and its data. Reading them changes nothing."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch

from voql_torch.core.eluder import eluder_dimension
from voql_torch.core.heads import Head
from voql_torch.experience.store import Array
from voql_torch.planning.planner import Planner

if TYPE_CHECKING:
    from voql_torch.training.voql import VOQL


def eluder_curve(agent: "VOQL") -> Array:
    """The generalised Eluder dimension of a run's data after each step, (n,). The last entry is the run's.

    It is Σ_i min(1, D²(z_i; z_{<i}, σ̄_{<i})/σ̄_i²) over the n steps that the current plan was fitted on,
    with that plan's features and σ̄. With data per level it is the mean over levels, the paper's d_α.
    Neural features count without the one-hot codes beside them.
    """
    planner = agent.learner.planner
    plan, store, pairs = planner.plan, planner.store, step_pairs(planner)
    if not len(pairs):
        return np.zeros(0)
    on_arrival = planner.config.weights == "arrival"
    sigmas = torch.tensor(store.steps["sigma"][: len(pairs)] if on_arrival else plan.sigma[pairs])
    if planner.recipe.table:
        return eluder_dimension(torch.tensor(pairs), sigmas, plan.radii.ridge).numpy() / len(plan.groups)

    scores = np.zeros(len(pairs))
    for level, steps in _by_value(store.pairs["group"][pairs]):
        group, actions = plan.groups[level], store.pairs["action"][pairs[steps]]
        places, dense = np.searchsorted(group.states, store.pairs["state"][pairs[steps]]), group.known.dense
        # Features of the state alone have one block of weights for each action, and the blocks never meet.
        for _, own in _by_value(actions * (dense.ndim == 2)):
            rows = dense[places[own]] if dense.ndim == 2 else dense[places[own], actions[own]]
            curve = eluder_dimension(rows, sigmas[steps[own]].to(rows.device), plan.radii.ridge)
            scores[steps[own]] = np.diff(curve.cpu().numpy(), prepend=0)
    return scores.cumsum() / len(plan.groups)


def step_pairs(planner: Planner) -> Array:
    """The pair of each step that the current plan was fitted on."""
    store = planner.store
    return store.transitions["pair"][store.steps["transition"][: planner.extent.steps]]


def pair_bonuses(planner: Planner) -> Array:
    """b_1 and b_2 at each of the plan's pairs, as shares of the range of values, (2, P)."""
    plan, pairs = planner.plan, planner.store.pairs
    widths = np.zeros((planner.extent.pairs, 2))
    for level, own in _by_value(pairs["group"][: len(widths)]):
        group = plan.groups[level]
        places = np.searchsorted(group.states, pairs["state"][own])
        widths[own] = group.known.widths.cpu().numpy()[places, :, pairs["action"][own]]
    return (widths * [plan.optimism.optimistic, plan.optimism.outer]).T


def plan_scalars(planner: Planner) -> dict[str, float]:
    """For a plan that has data."""
    plan, (optimistic, outer) = planner.plan, pair_bonuses(planner).mean(1)
    values = {
        "bonus/optimistic": optimistic,
        "bonus/outer": outer,
        "sigma/mean": plan.sigma.mean(),
        "sigma/min": plan.sigma.min(),
        "sigma/max": plan.sigma.max(),
        "plan/count": planner.plans,
        "plan/pairs": planner.extent.pairs,
    }
    values |= {
        f"loss/{head.name.lower()}": loss for head, loss in zip(Head, plan.losses.tolist(), strict=True)
    }
    return values | ({"loss/trunk": planner.trunk_loss} if planner.trunk_loss else {})


def _by_value(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with the places that hold it in ascending order."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        if len(places):
            yield int(keys[places[0]]), places
