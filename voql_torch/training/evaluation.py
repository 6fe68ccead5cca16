"""Playing the deployed policy, without learning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from voql_torch.agent.seeding import derive
from voql_torch.checks import Count, PositiveInt, coerce
from voql_torch.errors import VOQLError
from voql_torch.spaces.environments import AnyEnv, Environments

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
        if isinstance(env, str):
            envs.env.close()


def rollouts(
    agent: "VOQL", envs: Environments, episodes: int, seed: int, watch: Callable[[], Any] | None = None
) -> Evaluation:
    """`watch` is called after each reset and step, to record a frame."""
    agent.check_spaces(envs)
    returns: list[float] = []
    lengths: list[int] = []
    while len(returns) < episodes:
        # Each environment plays one episode a round. Taking the first to finish would favour short ones.
        observation, info = envs.env.reset(seed=derive(seed, "evaluation", len(returns)))
        totals, steps, running, state = (
            np.zeros(envs.count),
            np.zeros(envs.count, int),
            np.ones(envs.count, bool),
            None,
        )
        while True:
            if watch is not None:
                watch()
            if not running.any() or steps.max() >= agent.task.findings.cut:
                break
            masks = envs.masks(info)
            action, state = agent.predict(
                observation, state, action_masks=masks if envs.is_vector else masks[0]
            )
            observation, reward, terminated, truncated, info = envs.env.step(action)
            totals += np.where(running, reward, 0)
            steps += running
            if not np.isfinite(totals).all():
                raise VOQLError(
                    f"evaluation episode {len(returns)}, step {steps.max()}: the reward is not finite"
                )
            done = np.logical_or(terminated, truncated)
            running &= ~done
            if envs.autoreset == "Disabled" and done.any():
                observation, info = envs.reset_finished(done, info)
        returns += totals.tolist()
        lengths += steps.tolist()
    return Evaluation(returns[:episodes], lengths[:episodes])
