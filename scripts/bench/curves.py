"""One run with evenly spaced evaluations. It uses only public names, so that it can run any version."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from bench import demonstrations
from bench.measure import Meter
from bench.quick import Protocol
from bench.tasks import Task
from voql_torch import VOQL, Config, EpisodeSummary

Settings = dict[str, Any]

MOST_AT_ONCE = 50
"""Evaluation episodes that are played side by side."""
LATE = 0.8
"""The share of a run's steps after which its switches are counted."""


def make_config(settings: Settings) -> Config:
    """Refuses a retired setting, whose runs would only repeat the default's."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)
        return Config(**settings)


def new_agent(task: Task, settings: Settings, seed: int) -> VOQL:
    return VOQL(task.make_for_training(), make_config(settings), seed=seed, exact_regret=False)


def logged_episodes(task: Task, seed: int) -> list[demonstrations.Episode]:
    return [] if task.player is None else list(demonstrations.play(task.make(), *task.player, seed))


def _meter(protocol: Protocol) -> Meter:
    task, cut = protocol.task, protocol.cut

    def make_env() -> gym.Env[Any, Any]:
        return task.make() if cut is None else gym.wrappers.TimeLimit(task.make(), cut)

    return Meter(task, make_env, batch=min(task.episodes, MOST_AT_ONCE))


def run_curve(protocol: Protocol, settings: Settings, seed: int) -> dict[str, Any]:
    """The score at the first episode's end after each mark, and the CPU time of training alone."""
    agent, logged = new_agent(protocol.task, settings, seed), logged_episodes(protocol.task, seed)
    meter, marks = _meter(protocol), protocol.marks
    scores: list[float] = []
    switched: list[bool] = []

    def watch(agent: VOQL, episode: EpisodeSummary) -> None:
        if episode.steps > LATE * marks[-1] and not episode.trial:
            switched.append(episode.switch_level is not None)
        evaluate_if_due()

    def evaluate_if_due() -> None:
        # Copies that end their episodes together may pass several marks at once.
        if due := sum(mark <= agent.num_timesteps for mark in marks) - len(scores):
            meter.record(agent.num_timesteps, agent.predict, whole=True)
            _, _, score = meter.curve[-1]
            scores.extend([score] * due)

    for episode in logged:
        agent.add_episode(*episode)
    if marks[-1]:
        agent.learn(marks[-1], callback=watch)
    else:
        agent.learn_offline()
    evaluate_if_due()
    for env in (agent.env, *meter.envs):
        env.close()
    steps, seconds, _ = meter.curve[-1]
    late_switches = float(np.mean(switched)) if switched else None
    return {"scores": scores, "steps": steps, "seconds": seconds, "late_switches": late_switches}


def random_score(protocol: Protocol, episodes: int = 200) -> float:
    """The mean evaluation of uniformly random allowed actions, repeated to make up this many episodes."""
    meter = _meter(protocol)
    space = meter.envs[0].action_space
    space.seed(0)

    def predict(observations: Any, state: Any, action_masks: Any = None) -> tuple[Any, None]:
        if action_masks is None:
            return [space.sample() for _ in meter.envs], None
        return [space.sample(mask.astype(np.int8)) for mask in action_masks], None

    for _ in range(max(1, episodes // protocol.task.episodes)):
        meter.record(0, predict, whole=True)
    return float(np.mean([score for _, _, score in meter.curve]))
