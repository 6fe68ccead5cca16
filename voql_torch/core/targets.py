"""Regression targets, averaged over the samples of each distinct pair."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


@dataclass(frozen=True)
class Targets:
    """A sparse (P pairs × S next states) matrix of the distinct transitions, with their reward moments.

    Least squares on repeated samples equals least squares on their mean with their total weight. Every
    mean here is over one pair's samples, under the weights of the regression that it serves.
    """

    reward: Tensor
    """(P,): the mean of r."""
    squared_reward: Tensor
    """(P,): the mean of r²."""
    offsets: Tensor
    """(P,): where each pair's transitions begin among the T."""
    successor: Tensor
    """(T,): the next state."""
    share: Tensor
    """(T,): the transition's share of its pair's weight, or 0 if it terminated."""
    reward_share: Tensor
    """(T,): `share` times the transition's mean reward."""
    discount: float

    def mean(self, next_values: Tensor) -> Tensor:
        """The mean of r + γ·f(x′): (K, S) -> (K, P)."""
        return torch.add(self.reward, self._sum(self.share, next_values), alpha=self.discount)

    def mean_square(self, next_values: Tensor) -> Tensor:
        """The mean of (r + γ·f(x′))²: (K, S) -> (K, P)."""
        later = self.discount * next_values
        return self.squared_reward + 2 * self._sum(self.reward_share, later) + self._sum(self.share, later**2)

    def scaled(self, part: "Targets", factor: float) -> "Targets":
        """With some of the rewards multiplied by `factor`. `part` has those rewards, and 0 for the others."""
        return replace(
            self,
            reward=torch.add(self.reward, part.reward, alpha=factor - 1),
            squared_reward=torch.add(self.squared_reward, part.squared_reward, alpha=factor**2 - 1),
            reward_share=torch.add(self.reward_share, part.reward_share, alpha=factor - 1),
        )

    def _sum(self, coefficients: Tensor, values: Tensor) -> Tensor:
        if not len(self.offsets):
            return values.new_zeros(len(values), 0)
        columns = values.T.contiguous()
        return embedding_bag(
            self.successor, columns, self.offsets, mode="sum", per_sample_weights=coefficients
        ).T
