"""The records of the learner's state and of its current plan. Making them changes nothing."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from voql_torch.agent.learner import Learner
from voql_torch.agent.planner import Planner
from voql_torch.core.eluder import eluder_dimension
from voql_torch.core.heads import Head
from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.deep.trainer import trunk_sigma
from voql_torch.features.neural import NeuralFeatures, in_chunks
from voql_torch.features.trunks import Output
from voql_torch.logs.records import Plane, PlanRecord, Status
from voql_torch.lsvi.dataset import Dataset
from voql_torch.lsvi.plan import Plan
from voql_torch.shield import shielded

_UNBOUNDED = 1e30


def status(learner: Learner) -> Status:
    tally, planner, assumed = learner.tally, learner.planner, learner.planner.assumptions
    champion = learner.deployment.champion
    return Status(
        steps=tally.steps,
        switch_share=tally.switches / max(1, tally.episodes),
        plans=planner.plans,
        planned=planner.extent + tally.forgotten if planner.extent else 0,
        buffer_steps=len(learner.store.steps),
        assumptions={
            "trust": assumed.from_trunk,
            "table": assumed.table,
            "hold": assumed.hold,
            "discount": assumed.discount ** (1 / assumed.hold),
            "shortfall": assumed.novelty_weight,
            "reward_decay": assumed.decay,
            "hindsight_goals": planner.goal_reward is not None,
            "deployed": planner.plans if champion is None else champion.plan,
        },
    )


@shielded
def plan_record(learner: Learner) -> PlanRecord | None:
    """None if the plan has no data. Its functions must be called before the learner goes on."""
    planner, replay = learner.planner, learner.planner.replay()
    if not len(replay):
        return None
    plan = planner.plan
    fitted = _of_backward_pass(planner, replay) if plan.groups else _of_trunk(planner, replay)
    order = np.argsort(stored := replay.step[fitted.rows])
    pairs, on_arrival = fitted.pairs[order], learner.config.weights == "arrival"
    sigmas = replay.sigma[fitted.rows[order]] if on_arrival else fitted.sigma[pairs]
    # The store's last step is the run's last. Steps from `add_episode` count as coming before the run.
    offset = learner.tally.steps - len(learner.store.steps)
    complete = len(fitted.rows) == len(replay) and not learner.tally.forgotten
    losses = {head.name.lower(): loss for head, loss in zip(Head, plan.losses.tolist(), strict=True)}
    low, high = np.percentile(sigmas, [10, 90])
    measures = {
        "weight_spread": (high / low) ** 2,
        "value_span": plan.assumptions.value_range.span,
        "repeat_penalty": plan.penalties.usual,
    }
    return PlanRecord(
        step=planner.extent + offset,
        optimistic_bonus=fitted.bonuses[0],
        outer_bonus=fitted.bonuses[1],
        sigma=fitted.sigma,
        losses=losses | ({"trunk": planner.trunk_loss} if planner.trunk_loss else {}),
        measures=measures
        | ({} if plan.assumptions.exact else {"changed_choices": _changed(planner, replay, fitted.rows)}),
        pairs=pairs,
        levels=replay.level[fitted.rows][order],
        arrivals=stored[order] + 1 + offset if complete else None,
        eluder=partial(fitted.eluder, pairs, sigmas),
        plane=partial(_plane, learner),
    )


class _Fitted(NamedTuple):
    """The n rows of the replay that a plan's heads stand on, with their P pairs."""

    rows: Array
    pairs: Array
    sigma: Array
    bonuses: Array
    """b_1 and b_2, (2, P)."""
    eluder: Callable[[Array, Array], Array]


def _of_backward_pass(planner: Planner, replay: Replay) -> _Fitted:
    plan, data, bonuses = planner.plan, planner.dataset(replay), []
    for number, group in enumerate(plan.groups):
        states, actions = map(data.tensor, (data.local_states(number), data.action[data.pairs_of(number)]))
        assert group.known.widths is not None
        bonuses.append(torch.stack(plan.optimism.bonuses(group.known.widths[states, :, actions])))
    both = torch.cat(bonuses, 1).cpu().numpy().astype(float)
    return _Fitted(data.chosen, data.step_pair, plan.sigma, both, partial(_eluder_curve, plan, data))


def _of_trunk(planner: Planner, replay: Replay) -> _Fitted:
    """Each row is a pair of its own, since their histories differ."""
    plan, rows = planner.plan, planner.sample(replay)[0]
    features, hidden = _last_layer(planner, replay, rows)
    basis = features.action_values.basis(torch.as_tensor(replay.action[rows], device=hidden.device))
    estimates = (features.trunk.read(hidden[:, :-1]) * basis[:, None]).sum(2).detach().cpu().numpy()
    bonuses = np.outer([plan.radii.optimistic, plan.radii.outer], estimates[:, Output.NOVELTY].clip(0))

    def eluder(pairs: Array, sigmas: Array) -> Array:
        dense = normalize(hidden[pairs, : features.outputs], dim=1)
        return (
            eluder_dimension(dense, torch.as_tensor(sigmas, device=dense.device), plan.radii.ridge)
            .cpu()
            .numpy()
        )

    sigma = trunk_sigma(planner.config, replay, estimates).astype(float)
    return _Fitted(rows, np.arange(len(rows)), sigma, bonuses, shielded(eluder))


def _last_layer(planner: Planner, replay: Replay, rows: Array) -> tuple[NeuralFeatures, Tensor]:
    assert planner.network is not None
    features, arrays = planner.network.features.view(whole=True), _inputs(replay, rows)
    seen, history = (torch.as_tensor(array, device=planner.device) for array in arrays)
    return features, in_chunks(features, seen, history.float())


def _inputs(replay: Replay, rows: Array) -> tuple[Array, Array]:
    return replay.store.observations["row"][replay.observation[rows]], replay.histories(replay.before[rows])


@torch.no_grad()
def _changed(planner: Planner, replay: Replay, rows: Array) -> float:
    """The share of the greedy head's choices that the trunk alone would make otherwise."""
    plan, rows = planner.plan, rows[:: 1 + len(rows) // 1024]
    features, hidden = _last_layer(planner, replay, rows)
    alone = features.action_values(features.trunk.read(hidden[:, :-1])[:, Output.VALUE])
    seen, history = (torch.as_tensor(array, device=planner.device) for array in _inputs(replay, rows))
    both = plan.estimate(plan.read(seen, 0, history.float(), bonuses=False), 0).values[:, Head.GREEDY]
    forbidden = torch.as_tensor(~replay.store.masks["allowed"][replay.mask[rows]], device=planner.device)
    first, second = (
        v.reshape(alone.shape).masked_fill(forbidden.view(alone.shape), -torch.inf) for v in (alone, both)
    )
    return float((first.argmax(2) != second.argmax(2)).float().mean())


@shielded
def _eluder_curve(plan: Plan, data: Dataset, pairs: Array, sigmas: Array) -> Array:
    ridge, groups = plan.radii.ridge, len(plan.groups)
    if plan.assumptions.table:
        return eluder_dimension(torch.tensor(pairs), torch.tensor(sigmas), ridge).numpy() / groups

    scores = np.zeros(len(pairs))
    for group, steps in _by_value(data.group[pairs]):
        states = data.local_states(group)[pairs[steps] - data.starts[group]]
        actions, dense = data.action[pairs[steps]], plan.groups[group].known.features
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
        policy = learner.policy
        shares = policy.values_and_penalties(rows, rows.new_zeros(len(rows), dtype=torch.long), None)[0]
        values = (
            shares.view(cells, cells, *problem.components.shape).amax(3).mean(2) * policy.span + policy.offset
        )
    # Far from the data the fit can be wild, and would take up the whole colour scale.
    known = learner.planner.plan.assumptions.value_range
    values = values.double().clamp(*(known.offset + limit * known.span for limit in (known.floor, known.cap)))
    return Plane(low, high, seen[store.steps["next_observation"]], values.cpu().numpy())


def _by_value(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with the places that hold it in ascending order."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        if len(places):
            yield int(keys[places[0]]), places
