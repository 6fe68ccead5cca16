"""VOQL's runs. Each takes Config's settings and a seed, and returns a JSON-ready record."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, SupportsFloat
from unittest.mock import Mock, patch

import gymnasium as gym
import numpy as np

from bench.curves import Settings, logged_episodes, make_config, new_agent
from bench.measure import Meter
from bench.results import Record
from bench.tasks import NOISY, RANDOM_MDP, Task
from voql_torch import VOQL, EpisodeSummary
from voql_torch.measures.plans import status


def run_voql(
    task: Task, most: int, settings: Settings, seed: int, marks: Sequence[int] = (), verbose: bool = False
) -> Record:
    """Trains until the task is solved, or for `most` steps. With none, it learns from demonstrations alone.

    Given `marks`, it evaluates after those numbers of steps only, and goes on once the task is solved.
    """
    agent, logged = new_agent(task, settings, seed), logged_episodes(task, seed)
    meter = Meter(task, task.make, verbose)
    meter.due = min(meter.due, max(2000, min(task.budget, 200_000) / 10))
    for episode in logged:
        agent.add_episode(*episode)

    def watch(agent: VOQL, episode: EpisodeSummary) -> bool:
        if episode.steps >= min(meter.due, most):
            meter.record(episode.steps, agent.predict, whole=episode.steps >= most)
        return meter.solved_at() is not None

    if not most:
        agent.learn_offline()
        meter.record(0, agent.predict, whole=True)
    elif not marks:
        agent.learn(most, callback=watch)
    for mark in marks if most else ():
        agent.learn(max(0, mark - agent.num_timesteps))
        meter.record(agent.num_timesteps, agent.predict, whole=True)
    return meter.result()


class PayAdvantage(gym.Wrapper[Any, Any, Any, Any]):
    """Pays Q* − V*. An episode's sum has the policy's return less the best as its mean, and little noise."""

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        env: Any = self.unwrapped
        values = env.model.optimal_q()[env.level, env.state]
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, values[action] - values.max(), terminated, truncated, info


def run_random_mdp(settings: Settings, seed: int, steps: int = RANDOM_MDP.budget) -> Record:
    """How far the deployed policy is from the best, as a share of the range of returns of the seed's MDP."""
    task = replace(RANDOM_MDP, kwargs={"layout_seed": seed})
    agent = VOQL(task.make(), make_config(settings), seed=seed, exact_regret=False)
    meter = Meter(task, replace(task, wrapper=PayAdvantage).make)
    meter.record(agent.learn(steps).num_timesteps, agent.predict, whole=True)
    env: Any = meter.envs[0].unwrapped
    _, seconds, advantage = meter.curve[-1]
    gap = abs(advantage) / (env.best_return() - env.worst_return())
    return {"gap": gap, "seconds": seconds, "traits": vars(env.traits)}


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
    agent.logger = logger = Mock()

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
