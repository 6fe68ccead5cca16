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


class ShortCurve:
    """A protocol's evaluations: one at the first episode's end after each of its marks."""

    def __init__(self, protocol: Protocol) -> None:
        self.meter, self.marks = _meter(protocol), protocol.marks
        self.scores: list[float] = []

    @property
    def due(self) -> float:
        return min(self.marks[len(self.scores) :], default=np.inf)

    def evaluate_if_due(self, agent: VOQL) -> None:
        if agent.num_timesteps >= self.due:
            self.meter.record(agent.num_timesteps, agent.predict, whole=True)
        # Copies that end their episodes together may pass several marks at once.
        while agent.num_timesteps >= self.due:
            self.scores.append(self.meter.curve[-1][2])

    def result(self) -> dict[str, Any]:
        steps, seconds, _ = self.meter.curve[-1]
        return {"scores": self.scores, "steps": steps, "seconds": seconds}


class Switches:
    """A callback that notes whether each exploring episode switched."""

    def __init__(self) -> None:
        self._episodes: list[tuple[int, bool]] = []

    def __call__(self, agent: VOQL, episode: EpisodeSummary) -> None:
        if not episode.trial:
            self._episodes.append((episode.steps, episode.switch_level is not None))

    def late_share(self, steps: int) -> float | None:
        """In the last fifth of a run of this many steps."""
        late = [switched for end, switched in self._episodes if end > LATE * steps]
        return float(np.mean(late)) if late else None


def run_curve(protocol: Protocol, settings: Settings, seed: int) -> dict[str, Any]:
    """The protocol's scores, and the CPU time of training alone."""
    agent, logged = new_agent(protocol.task, settings, seed), logged_episodes(protocol.task, seed)
    curve, switches = ShortCurve(protocol), Switches()
    for episode in logged:
        agent.add_episode(*episode)
    if protocol.steps:
        agent.learn(protocol.steps, callback=[switches, lambda agent, _: curve.evaluate_if_due(agent)])
    else:
        agent.learn_offline()
    curve.evaluate_if_due(agent)
    for env in (agent.env, *curve.meter.envs):
        env.close()
    return curve.result() | {"late_switches": switches.late_share(protocol.steps)}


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
