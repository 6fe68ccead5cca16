"""Steadies a network's greedy head by averaging it over updates. It is not in the paper.

Once the data outgrows LSVI's sample, each update makes errors of its own, and one wrong choice can ruin an
episode. Only the differences between actions are averaged, so a state's mean value is the newest fit's.
"""

from torch import Tensor, nn

from voql_torch.core.heads import Head, Heads
from voql_torch.core.regression import weighted_least_squares
from voql_torch.features.neural import in_chunks
from voql_torch.interface.data import Assumptions
from voql_torch.lsvi.q_function import LsviQ


def past_advantages(old: LsviQ, features: nn.Module, rows: Tensor, new: Assumptions, horizon: int) -> Tensor:
    """The old greedy head less its mean over the actions, as weights of these features: (depth, A, d).

    The features change with each update, so the old ones are regressed on the new at the observations `rows`.
    """
    before, after = (in_chunks(own, rows, None) for own in (old.features, features))
    change = weighted_least_squares(after, before.T, after.new_ones(len(rows)), old.radii.unweighted_ridge)
    heads = [old.head_of(horizon - 1 - ahead * new.action_repeat) for ahead in reversed(range(new.depth))]
    weight = old.heads.weight[heads, Head.GREEDY]
    # The unit shrinks when it was only a guess, and values that rested on a guess must not grow.
    ratio = min(old.units.span / new.value_range.span, 1.0)
    return (weight - weight.mean(1, keepdim=True)) @ change * ratio


def average(heads: Heads, past: Tensor, share: float) -> None:
    """Gives the past this share of the greedy head's advantages, in place."""
    weight = heads.weight[:, Head.GREEDY]
    weight.lerp_(weight.mean(1, keepdim=True) + past[-len(weight) :].to(weight.device), share)
