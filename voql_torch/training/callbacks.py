"""What `learn` tells its callbacks."""

from collections.abc import Callable
from dataclasses import dataclass, field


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
    """The step from which it was greedy on the over-optimistic values, if any."""
    _regret: Callable[[], float | None] | None = field(repr=False, compare=False)
    success: bool | None = None
    """`is_success` or `success` in its last `info`, if that has either."""

    @property
    def regret(self) -> float | None:
        """The optimal return less that expected of the policy played, if the environment has a model.

        It is computed on demand, so a summary that you keep holds that episode's Q-function in memory.
        """
        return None if self._regret is None else self._regret()
