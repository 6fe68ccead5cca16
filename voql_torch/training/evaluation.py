"""Playing the deployed policy, without learning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from voql_torch.agent.seeding import derive
from voql_torch.checks import Count, PositiveInt, coerce
from voql_torch.errors import VOQLError
from voql_torch.spaces.environments import AnyEnv, Environments
from voql_torch.spaces.task import check_spaces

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
    check_spaces(agent.task.spaces, envs, "the agent")
    if envs.env.unwrapped is agent.env.unwrapped:
        if envs.is_vector and agent.interaction.playing:
            raise VOQLError("this vector environment is in the middle of training: evaluate on another one")
        agent.interaction.abandon()
    cut = agent.config.horizon or envs.time_limit() or agent.task.findings.cut
    returns: list[float] = []
    lengths: list[int] = []
    while len(returns) < episodes:
        # Each environment plays one episode a round. Taking the first to finish would favour short ones.
        totals, steps = _round(agent, envs, seed, len(returns), cut, watch or (lambda: None))
        returns += totals
        lengths += steps
    return Evaluation(returns[:episodes], lengths[:episodes])


def _round(
    agent: "VOQL", envs: Environments, seed: int, first: int, cut: int, watch: Callable[[], Any]
) -> tuple[list[float], list[int]]:
    """The return and length of episode `first` and, in a vector, of those after it."""
    totals, steps, running = np.zeros(envs.count), np.zeros(envs.count, int), np.ones(envs.count, bool)
    observation, info = envs.reset(derive(seed, "evaluation", first), agent.task.actions)
    state = None
    watch()
    while running.any() and steps.max() < cut:
        try:
            masks = envs.masks(info)
            action, state = agent.predict(
                observation, state, action_masks=masks if envs.is_vector else masks[0]
            )
        except VOQLError as error:
            raise VOQLError(f"evaluation episode {first}, step {steps.max()}: {error}") from error
        observation, reward, terminated, truncated, info = envs.env.step(action)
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
    return totals.tolist(), steps.tolist()
