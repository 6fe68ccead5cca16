"""Playing the deployed policy, without learning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from voql_torch.checks import Count, PositiveInt, coerce
from voql_torch.environments.task import match_spaces, overrun_cut
from voql_torch.environments.view import AnyEnv, Environments
from voql_torch.errors import VOQLError, warn
from voql_torch.seeding import derive
from voql_torch.spaces.batches import as_one

if TYPE_CHECKING:
    from voql_torch.training.voql import VOQL


@dataclass(frozen=True)
class Evaluation:
    returns: list[float]
    """Each episode's, in the environment's units."""
    lengths: list[int]

    @property
    def mean(self) -> float:
        return float(np.mean(self.returns))

    @property
    def std(self) -> float:
        return float(np.std(self.returns))


def evaluate(agent: "VOQL", env: "str | AnyEnv", episodes: int = 20, seed: int = 1) -> Evaluation:
    """Plays `episodes` episodes with `agent.predict`. It changes nothing that training does next.

    Args:
        env: an id, an environment, or a vector of them, which plays several episodes at once.
    """
    envs = Environments(env)
    try:
        return rollouts(agent, envs, coerce("episodes", episodes, PositiveInt), coerce("seed", seed, Count))
    finally:
        envs.close()


def rollouts(
    agent: "VOQL", envs: Environments, episodes: int, seed: int, watch: Callable[[], Any] | None = None
) -> Evaluation:
    """`watch` is called after each reset and step, to record a frame."""
    match_spaces(agent.task.spaces, agent.task.bounds, envs, "the agent")
    if envs.is_same(agent.envs):
        if envs.is_vector and agent.interaction.playing:
            raise VOQLError("this vector environment is in the middle of training: evaluate on another one")
        agent.interaction.abandon()
    returns: list[float] = []
    lengths: list[int] = []
    while len(returns) < episodes:
        # Each environment plays one episode a round. Taking the first to finish would favour short ones.
        totals, steps = _round(agent, envs, seed, len(returns), watch or (lambda: None))
        returns += totals
        lengths += steps
    return Evaluation(returns[:episodes], lengths[:episodes])


def _round(
    agent: "VOQL", envs: Environments, seed: int, first: int, watch: Callable[[], Any]
) -> tuple[list[float], list[int]]:
    """The return and length of episode `first` and, in a vector, of those after it."""
    totals, steps, running = np.zeros(envs.count), np.zeros(envs.count, int), np.ones(envs.count, bool)
    observation, info = envs.reset(derive(seed, "evaluation", first), agent.task.actions)
    state, cut = None, _cut(agent, envs)
    watch()
    while running.any() and steps.max() < cut:
        try:
            masks = envs.masks(info)
            if not envs.is_vector:
                observation, masks = as_one(envs.observation_space, observation), masks[0]
            action, state = agent.predict(observation, state, not steps.any(), action_masks=masks)
        except VOQLError as error:
            raise VOQLError(f"evaluation episode {first}, step {steps.max()}: {error}") from error
        observation, reward, terminated, truncated, info = envs.step(action)
        watch()
        totals += np.where(running, envs.numbers("the reward", reward), 0)
        steps += running
        if not (finite := np.isfinite(totals)).all():
            index = first + finite.argmin()
            raise VOQLError(f"evaluation episode {index}, step {steps.max()}: the reward is not finite")
        done = np.logical_or(envs.numbers("terminated", terminated), envs.numbers("truncated", truncated))
        running &= ~done
        if envs.autoreset == "Disabled" and done.any():
            observation, info = envs.reset_finished(done, info)
    # A horizon that the user chose for this very time limit is no news.
    if running.any() and (agent.config.horizon is None or _limit(envs) != _limit(agent.envs)):
        advice = "it is the agent's horizon" if agent.config.horizon else "give the environment a TimeLimit"
        warn(f"evaluation cut an episode at {cut:,} steps, before it had ended: {advice}")
    return totals.tolist(), steps.tolist()


def _cut(agent: "VOQL", envs: Environments) -> int:
    """For environments that have just been reset, and so show the limit of this episode."""
    if limit := agent.config.horizon or envs.time_limit():
        return limit
    declared = envs.declared_limit(may_reset=False)
    return max(agent.task.findings.cut, overrun_cut(declared) if declared else 0)


def _limit(envs: Environments) -> int | None:
    return envs.time_limit() or (None if envs.varies_limit() else envs.declared_limit(may_reset=False))
