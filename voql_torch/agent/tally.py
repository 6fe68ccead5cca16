"""What the learner counts of its episodes."""

import math
from dataclasses import dataclass, field

import numpy as np

RECENT_EXPONENT = 0.5
"""After t episodes, the last t to this power count as recent."""
RECENT_SWITCHES = 40
"""The share of switches is that among this many latest exploring episodes."""
RECENT_EXPLORING = 20
"""The returns of this many latest exploring episodes are kept."""


@dataclass
class Tally:
    episodes: int = 0
    """How many have begun."""
    steps: int = 0
    switches: int = 0
    first_episode: int = 0
    """The first since the data was last forgotten."""
    forgotten: int = 0
    """Steps dropped from a full store."""
    lowest_return: float = math.inf
    highest_return: float = -math.inf
    recent_returns: list[float] = field(default_factory=list)
    """Of the recent trials or, without trials, episodes."""
    recent_switches: list[bool] = field(default_factory=list)
    """Whether each of the latest exploring episodes switched."""
    exploring_returns: list[list[float]] = field(default_factory=list)
    """For each of the latest exploring episodes, the update that it ended on, and its return."""

    @property
    def spread(self) -> float:
        """The range of returns."""
        return max(self.highest_return - self.lowest_return, 0.0)

    @property
    def recent_return(self) -> float:
        return float(np.mean(self.recent_returns)) if self.recent_returns else -math.inf

    @property
    def switch_share(self) -> float:
        return float(np.mean(self.recent_switches)) if self.recent_switches else 0.0

    def explored_since(self, update: int) -> list[float]:
        """The returns of the latest exploring episodes that followed a later update than this."""
        return [total for own, total in self.exploring_returns if own > update]

    def add_exploring(self, switched: bool) -> None:
        self.recent_switches = [*self.recent_switches, switched][-RECENT_SWITCHES:]

    def add_exploring_return(self, update: int, total: float) -> None:
        self.exploring_returns = [*self.exploring_returns, [update, total]][-RECENT_EXPLORING:]

    def add(self, total: float, judged: bool) -> None:
        """Takes an episode's return. `judged` says that it shows how well the agent does."""
        self.lowest_return = min(self.lowest_return, total)
        self.highest_return = max(self.highest_return, total)
        if judged:
            window = max(1, int(self.episodes**RECENT_EXPONENT))
            self.recent_returns = [*self.recent_returns, total][-window:]
