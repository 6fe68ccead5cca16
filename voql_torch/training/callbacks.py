"""What `learn` tells its callbacks, and the one that evaluates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from voql_torch.checks import Count, Finite, PositiveInt, coerce
from voql_torch.environments.view import AnyEnv
from voql_torch.training.evaluation import Evaluation, evaluate

if TYPE_CHECKING:
    from voql_torch.training.voql import VOQL


@dataclass(frozen=True)
class EpisodeSummary:
    index: int
    """From 0, over the whole run."""
    steps: int
    """`num_timesteps` when it ended."""
    length: int
    total_reward: float
    trial: bool
    """Whether it played the greedy policy."""
    switch_level: int | None
    """The level from which it was greedy on the over-optimistic values, if any."""
    _regret: Callable[[], float | None] | None = field(repr=False, compare=False)

    @property
    def regret(self) -> float | None:
        """The optimal return less that expected of the policy played, if the environment has a model.

        It is computed on demand, so a summary that you keep holds its plan in memory.
        """
        return None if self._regret is None else self._regret()


Callback = Callable[["VOQL", EpisodeSummary], bool | None]
"""Called after each episode. Returning True stops `learn`."""


class Evaluator:
    """A callback that evaluates at the first episode's end after each multiple of `every` steps.

    Results go to `history`, as (steps, result), and to the agent's TensorBoard log.

    Args:
        env: one that the agent does not train on, or an id.
        target_return: training stops once the mean return reaches this.
    """

    def __init__(
        self,
        env: "str | AnyEnv",
        every: int = 2000,
        episodes: int = 20,
        seed: int = 1,
        target_return: float | None = None,
    ) -> None:
        self.env, self.seed = env, coerce("seed", seed, Count)
        self.every = coerce("every", every, PositiveInt)
        self.episodes = coerce("episodes", episodes, PositiveInt)
        self.target_return = coerce("target_return", target_return, Finite | None)
        self.history: list[tuple[int, Evaluation]] = []
        self._steps: int | None = None

    def __call__(self, agent: "VOQL", episode: EpisodeSummary) -> bool:
        before = episode.steps - episode.length if self._steps is None else self._steps
        self._steps = episode.steps
        if episode.steps // self.every == before // self.every:
            return False
        result = evaluate(agent, self.env, self.episodes, self.seed)
        self.history.append((episode.steps, result))
        if agent.logger is not None:
            agent.logger.evaluation(result.returns, result.lengths)
        return self.target_return is not None and result.mean >= self.target_return
