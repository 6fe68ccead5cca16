"""Where a network's values come from: the backward pass at first, and later the trunk.

The backward pass learns from a few episodes, but its features are mostly untrained and see no history, so it
stops improving. This is the one place that decides between the two.
"""

from voql_torch.config import Config
from voql_torch.data.replay import Replay
from voql_torch.data.thresholds import CLEARLY
from voql_torch.spaces.problem import Problem

LOOPS, SURPRISES, MANY_STEPS = 250, 6.0, 6000
"""The trunk is ready once any of the three counts in `trunk_is_ready` reaches its limit."""
DOING_WELL = 0.6
"""The backward pass stays in charge while the deployed policy earns this share of the range of returns. The
trunk's policies must then win several matches in a row to take over."""


def fixed_choice(config: Config, problem: Problem) -> bool | None:
    """Whether the values are the trunk's, if the settings or the spaces decide that."""
    if not problem.pooled or config.scale is not None:
        return False
    if not (problem.components.joint and config.heads):
        return True
    if config.trust is not None:
        return config.trust >= 0.5
    return True if problem.layout.desired_goal else None


def trunk_is_ready(replay: Replay) -> bool:
    """Three things count against untrained features of the observation: steps that lead back to an
    observation that their episode has seen, surprising rewards, and the amount of data itself."""
    loops = len(replay) - replay.fresh.sum()
    return bool(loops >= LOOPS or replay.surprises >= SURPRISES or len(replay.order) >= MANY_STEPS)


def needs_history(replay: Replay) -> bool:
    """With little data, a trunk that sees the history learns the episodes by heart.

    So the history waits until there is more data, or a clear surprise that only the past might explain.
    """
    return len(replay.order) >= MANY_STEPS or replay.surprises >= CLEARLY
