"""VOQL's runs. Each returns a JSON-ready record."""

from typing import Any

import numpy as np

from bench.measure import Meter
from bench.tasks import NOISY, Task
from voql_torch import VOQL, Config, EpisodeSummary


def run_voql(
    task: Task, settings: dict[str, Any], seed: int, budget: int, until_solved: bool = False
) -> dict[str, Any]:
    agent = VOQL(task.make(), Config(**settings), seed=seed)
    meter, returns = Meter(task, task.make), []
    meter.due = min(meter.due, 2000)

    def watch(agent: VOQL, episode: EpisodeSummary) -> bool:
        returns.append(episode.total_reward)
        if episode.steps >= min(meter.due, budget):
            meter.record(episode.steps, agent.predict)
        return until_solved and meter.solved_at() is not None

    agent.learn(budget, callback=watch)
    return meter.result() | {"training_return": float(np.mean(returns))}


def run_ablation(task: Task, settings: dict[str, Any], seed: int) -> dict[str, Any]:
    """The mean of three whole evaluations up to the task's target, since one may meet a poor plan."""
    agent, returns = VOQL(task.make(), Config(**settings), seed=seed), []
    meter = Meter(task, task.make, may_give_up=False)
    for share in (0.7, 0.85, 1.0):
        steps = max(1, round(share * task.target) - agent.num_timesteps)
        agent.learn(steps, callback=lambda _, episode: returns.append(episode.total_reward))
        meter.record(agent.num_timesteps, agent.predict)
    scores = [score for _, _, score in meter.curve]
    return {"return": float(np.mean(scores)), "training_return": float(np.mean(returns))}


def run_regret(name: str, settings: dict[str, Any], seed: int, episodes: int) -> dict[str, Any]:
    """Total exact regret, and the deployed policy's exact loss at the end. The seed sets the layout too."""
    task = NOISY[name]
    layout = {} if name == "RiverSwim" else {"layout_seed": seed}
    env: Any = Task(task.env_id, 0, 0, kwargs=task.kwargs | layout).make()
    agent, regrets = VOQL(env, Config(**settings), seed=seed), []

    def watch(agent: VOQL, episode: EpisodeSummary) -> bool:
        regrets.append(episode.regret or 0.0)
        return len(regrets) == episodes

    model = env.unwrapped.model
    agent.learn(episodes * model.horizon, callback=watch)
    rows = agent.encode(np.arange(model.states))
    values = [agent.policy(rows, rows.new_full((len(rows),), level).long()) for level in range(model.horizon)]
    policy = np.eye(model.actions)[np.stack([value.argmax(1).numpy() for value in values])]
    return {"regret": sum(regrets), "final_loss": model.optimal_return() - model.policy_return(policy)}
