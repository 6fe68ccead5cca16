"""Writes a run's scalars for TensorBoard."""

import os
from collections import deque
from typing import TYPE_CHECKING

from torch.utils.tensorboard import SummaryWriter

if TYPE_CHECKING:
    from voql_torch.agent.episode import Episode
    from voql_torch.training.callbacks import EpisodeSummary
    from voql_torch.training.evaluation import Evaluation
    from voql_torch.training.voql import VOQL


class Logger:
    def __init__(self, agent: "VOQL", folder: str | os.PathLike[str]) -> None:
        self.agent, self._writer = agent, SummaryWriter(os.fspath(folder))
        self._returns: deque[float] = deque(maxlen=100)
        self._regret = 0.0

    def episode(self, summary: "EpisodeSummary", episode: "Episode") -> None:
        self._returns.append(summary.total_reward)
        self._writer.add_scalar("rollout/ep_return", summary.total_reward, summary.steps)
        self._writer.add_scalar("rollout/ep_rew_mean", sum(self._returns) / len(self._returns), summary.steps)
        if (regret := summary.regret) is not None:
            self._regret += regret
            self._writer.add_scalar("regret/cumulative", self._regret, summary.steps)

    def evaluation(self, result: "Evaluation") -> None:
        self._writer.add_scalar("eval/mean_reward", result.mean, self.agent.num_timesteps)

    def flush(self) -> None:
        self._writer.flush()
