"""VOQL's runs. Each returns a JSON-ready record."""

from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

from bench.measure import Meter
from bench.tasks import NOISY, Task
from voql_torch import VOQL, Config, EpisodeSummary
from voql_torch.acting.episode import Episode
from voql_torch.core.heads import Head


def run_voql(task: Task, settings: dict[str, Any], seed: int, least: int, most: int) -> dict[str, Any]:
    """Trains for `least` steps, and then until the task is solved or there have been `most`.

    The record's "at_least" is the steps, seconds and return of a whole evaluation after `least` steps.
    """
    agent = VOQL(task.make(), Config(**settings), seed=seed)
    meter, marks = Meter(task, task.make), list[tuple[int, float, float]]()
    meter.due = min(meter.due, max(2000, least / 10))

    def watch(agent: VOQL, episode: EpisodeSummary) -> bool:
        mark = not marks and episode.steps >= least
        if mark or episode.steps >= min(meter.due, most):
            meter.record(episode.steps, agent.predict, whole=mark)
        if mark:
            marks.append(meter.curve[-1])
        return bool(marks) and meter.solved_at() is not None

    agent.learn(most, callback=watch)
    return meter.result() | {"at_least": marks[0]}


def run_ablation(task: Task, settings: dict[str, Any], seed: int) -> dict[str, Any]:
    """The mean of three whole evaluations up to the task's budget, since one may meet a poor plan."""
    agent, meter = VOQL(task.make(), Config(**settings), seed=seed), Meter(task, task.make)
    for share in (0.7, 0.85, 1.0):
        agent.learn(max(1, round(share * task.budget) - agent.num_timesteps))
        meter.record(agent.num_timesteps, agent.predict, whole=True)
    return {"return": float(np.mean([score for _, _, score in meter.curve]))}


def run_regret(name: str, settings: dict[str, Any], seed: int, episodes: int) -> dict[str, Any]:
    """Total exact regret, and how well the band f_−2 to f_2 holds V*. The seed sets the layout too."""
    task = NOISY[name]
    layout = {} if name == "RiverSwim" else {"layout_seed": seed}
    env: Any = replace(task, kwargs=task.kwargs | layout).make()
    agent, regrets = VOQL(env, Config(**settings), seed=seed), list[float]()
    model, begin = env.unwrapped.model, agent.learner.begin
    playing: list[tuple[Episode, int]] = []
    bands: list[tuple[float, float, float]] = []
    optimal: dict[float, Any] = {}

    def noting_begin(*arguments: Any) -> Episode:
        playing[:] = [(begin(*arguments), env.unwrapped.state)]
        return playing[0][0]

    def watch(agent: VOQL, summary: EpisodeSummary) -> bool:
        ((episode, start),) = playing
        if (discount := episode.plan.recipe.discount) not in optimal:
            optimal[discount] = optimal_values(model, discount)
        values = episode.start_values
        bands.append((values[Head.OVER_PESSIMISTIC], optimal[discount][start], values[Head.OVER_OPTIMISTIC]))
        regrets.append(summary.regret or 0.0)
        return len(regrets) == episodes

    with patch.object(agent.learner, "begin", noting_begin):
        agent.learn(episodes * model.horizon, callback=watch)
    low, true, high = np.transpose(bands)
    return {
        "regret": sum(regrets),
        "band_holds": float(np.mean((low - 1e-6 <= true) & (true <= high + 1e-6))),
        "band_shrinks_to": float((high - low)[-1] / (high - low)[0]),
    }


def optimal_values(model: Any, discount: float) -> Any:
    """V* at level 0, with the discount that the agent plans with."""
    values = np.zeros(model.states)
    for level in reversed(range(model.horizon)):
        values = model.backup(level, discount * values).max(1)
    return values


def run_switches(task: Task, seed: int, episodes: int) -> dict[str, Any]:
    """How many episodes switch, and the number of the last that does."""
    switched: list[int] = []

    def watch(agent: VOQL, episode: EpisodeSummary) -> bool:
        if episode.switch_level is not None:
            switched.append(episode.index + 1)
        return episode.index + 1 == episodes

    VOQL(task.make(), seed=seed).learn(10**9, callback=watch)
    return {"switches": len(switched), "last_switch": max(switched, default=0)}
