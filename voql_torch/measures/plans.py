"""The records of the learner's state and of its last update. Making them changes nothing."""

from functools import partial

import numpy as np
import torch

from voql_torch.agent.learner import Learner
from voql_torch.agent.planner import Planner
from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.deep.tape import pasts_before
from voql_torch.features.neural import in_chunks
from voql_torch.logs.records import Plane, PlanRecord, Status
from voql_torch.shield import shielded

_UNBOUNDED = 1e30
_COMPARED_CHOICES = 1024


def status(learner: Learner) -> Status:
    tally, planner, assumed = learner.tally, learner.planner, learner.planner.assumptions
    champion = learner.deployment.reigning(learner.tally)
    return Status(
        steps=tally.steps,
        switch_share=tally.switch_share,
        plans=planner.plans,
        planned=planner.steps_fitted + tally.forgotten if planner.steps_fitted else 0,
        buffer_steps=len(learner.store.steps),
        assumptions={
            "trust": planner.learners.handed_over,
            "table": assumed.table,
            "hold": assumed.action_repeat,
            "discount": assumed.discount ** (1 / assumed.action_repeat),
            "shortfall": learner.steering.share,
            "reward_decay": assumed.decay,
            "ignored_inputs": len(planner.sameness.ignored),
            "denoised_inputs": len(planner.sameness.inputs) - len(planner.sameness.ignored),
            "hindsight_goals": planner.goal_reward is not None,
            "deployed": planner.plans if champion is None else champion.update,
        },
    )


@shielded
def plan_record(learner: Learner) -> PlanRecord | None:
    """None if the update had no data. Its functions must be called before the learner goes on."""
    planner, data = learner.planner, learner.planner.data()
    if not len(replay := data.replay):
        return None
    q = planner.q
    fitted = q.diagnose(data)
    order = np.argsort(stored := replay.step[fitted.rows])
    pairs, on_arrival = fitted.pairs[order], learner.config.weights == "arrival"
    sigmas = replay.sigma[fitted.rows[order]] if on_arrival else fitted.sigma[pairs]
    # The store's last step is the run's last. Steps from `add_episode` count as coming before the run.
    offset = learner.tally.steps - len(learner.store.steps)
    complete = len(fitted.rows) == len(replay) and not learner.tally.forgotten
    low, high = np.percentile(sigmas, [10, 90])
    measures = {
        "weight_spread": (high / low) ** 2,
        "value_span": q.units.span,
        "repeat_penalty": q.penalties.usual,
    }
    if not q.assumptions.exact:
        measures["changed_choices"] = _changed(planner, replay, fitted.rows)
    return PlanRecord(
        step=planner.steps_fitted + offset,
        optimistic_bonus=fitted.optimistic_bonus,
        outer_bonus=fitted.outer_bonus,
        sigma=fitted.sigma,
        losses=planner.metrics,
        measures=measures,
        pairs=pairs,
        levels=replay.level[fitted.rows][order],
        arrivals=stored[order] + 1 + offset if complete else None,
        eluder=partial(shielded(fitted.eluder), pairs, sigmas),
        plane=partial(_plane, learner),
    )


@torch.no_grad()
def _changed(planner: Planner, replay: Replay, rows: Array) -> float:
    """The share of the greedy head's choices that the trunk alone would make otherwise."""
    assert planner.network is not None
    network, greedy, rows = planner.network, planner.q.greedy(), rows[:: 1 + len(rows) // _COMPARED_CHOICES]
    seen = network.tensor(replay.store.observations["row"][replay.observation[rows]])
    pasts = pasts_before(network.features, replay, rows)
    alone = network.q_values(seen, pasts)
    both = greedy.features.by_action(greedy.head(in_chunks(greedy.features, seen, pasts), 0))
    forbidden = torch.as_tensor(~replay.store.masks["allowed"][replay.mask[rows]], device=planner.device)
    first, second = (
        v.reshape(alone.shape).masked_fill(forbidden.view(alone.shape), -torch.inf) for v in (alone, both)
    )
    return float((first.argmax(2) != second.argmax(2)).float().mean())


@shielded
def _plane(learner: Learner, cells: int) -> Plane | None:
    """The values on a grid over two-dimensional observations, within their bounds or else the data's."""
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
        levels = rows.new_zeros(len(rows), dtype=torch.long)
        shares = policy.values(policy.features.prepare(rows), policy.index(rows), levels, None)
        values = (
            shares.view(cells, cells, *problem.components.shape).amax(3).mean(2) * policy.span + policy.offset
        )
    # Far from the data the fit can be wild, and would take up the whole colour scale.
    known = learner.planner.q.units
    values = values.double().clamp(*(known.offset + limit * known.span for limit in (known.floor, known.cap)))
    return Plane(low, high, seen[store.steps["next_observation"]], values.cpu().numpy())
