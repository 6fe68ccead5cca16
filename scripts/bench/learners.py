"""VOQL's runs. Each takes Config's settings and a seed, and returns a JSON-ready record."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import Any
from unittest.mock import Mock, patch

import numpy as np

from bench.curves import Settings, ShortCurve, Switches, logged_episodes, make_config, new_agent, run_curve
from bench.families import ENTRIES
from bench.measure import Meter
from bench.quick import SUITE, Protocol
from bench.results import Record
from bench.tasks import ALL_TASKS, NOISY, Task
from voql_torch import VOQL, EpisodeSummary, VOQLError
from voql_torch.measures.plans import status

NEAR = 1.1
"""An evaluation waits for a mark that is within this factor of it. Two so close would shorten a streak."""
LINEAR_EPISODES = 800


def run_entry(name: str, settings: Settings, seed: int) -> Record:
    """A task of the quick suite gets that suite's evaluations, for `scripts/compare --benchmarked`."""
    entry, quick = ENTRIES[name], Protocol.of(name) if name in SUITE else None
    return run_voql(ALL_TASKS[name], entry.budget, settings, seed, entry.marks, entry.least, quick)


def run_voql(
    task: Task,
    most: int,
    settings: Settings,
    seed: int,
    marks: Sequence[int] = (),
    least: int = 0,
    quick: Protocol | None = None,
    verbose: bool = False,
) -> Record:
    """Trains for `most` steps, or from `least` on until the task is solved.

    With no steps, it learns from demonstrations alone. Beside the meter's own evaluations, there is a whole
    one at each of the `marks`, at `least` and at `most`.
    """
    agent, logged = new_agent(task, settings, seed), logged_episodes(task, seed)
    meter, switches = Meter(task, task.make, verbose), Switches()
    meter.due = min(meter.due, max(2000, min(task.budget, 200_000) / 10))
    with meter.paused():
        short = None if quick is None else ShortCurve(quick)
    ahead = sorted({*marks, least, most} - {0})

    def watch(agent: VOQL, _: EpisodeSummary) -> bool:
        steps = agent.num_timesteps
        if short is not None:
            with meter.paused():
                short.evaluate_if_due(agent)
        if ahead and steps >= (ahead[0] if meter.due * NEAR > ahead[0] else meter.due):
            with nullcontext() if short is None else short.meter.paused():
                meter.record(steps, agent.predict, whole=steps >= ahead[0])
            ahead[:] = [mark for mark in ahead if mark > steps]
        return steps >= max(least, 0 if quick is None else quick.steps) and meter.solved_at() is not None

    for episode in logged:
        agent.add_episode(*episode)
    if most:
        agent.learn(most, callback=[switches, watch])
    else:
        agent.learn_offline()
    if not meter.curve or meter.curve[-1][0] < agent.num_timesteps:
        meter.record(agent.num_timesteps, agent.predict, whole=True)
    record = meter.result() | {"late_switches": switches.late_share(agent.num_timesteps)}
    return record if short is None else record | {"quick": short.result()}


def run_ablation(name: str, settings: Settings, seed: int) -> Record:
    return run_curve(Protocol.of(name), settings, seed)


def run_linear(agent: str, settings: Settings, seed: int, episodes: int = LINEAR_EPISODES) -> Record:
    """The total regret of one of scripts/regret.py's agents, on its MDP."""
    import regret

    if settings:
        raise VOQLError("the rows of the linear MDP take no settings")
    run = regret.play(agent, regret.BASE, regret.BASE, seed, episodes)
    return {"regret": float(run.regret[-1]), "seconds": run.seconds}


def run_regret(name: str, episodes: int, settings: Settings, seed: int) -> Record:
    """Total exact regret, and how well the band f_−2 to f_2 holds V*. The seed sets the layout too."""
    task = NOISY[name]
    layout = {} if name == "RiverSwim" else {"layout_seed": seed}
    env: Any = replace(task, kwargs=task.kwargs | layout).make()
    agent, inner = VOQL(env, make_config(settings), seed=seed), env.unwrapped
    optimal = cache(lambda discount: optimal_values(inner.model, discount))
    step, starts, regrets = inner.step, list[int](), list[float]()
    bands: list[tuple[float, float, float]] = []
    # TensorBoard has only the band's means, so this takes each episode's as it is handed to the log.
    agent.logger = logger = Mock(wants_summary=False)

    def noting_step(action: Any) -> Any:
        if inner.level == 0:
            starts.append(inner.state)
        return step(action)

    def watch(agent: VOQL, summary: EpisodeSummary) -> bool:
        values = logger.episode.call_args.args[0].start_values
        true = optimal(status(agent.learner).assumptions["discount"])[starts[-1]]
        bands.append((values["over_pessimistic"], true, values["over_optimistic"]))
        regrets.append(summary.regret or 0.0)
        return len(regrets) == episodes

    with patch.object(inner, "step", noting_step):
        agent.learn(episodes * inner.model.horizon, callback=watch)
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
