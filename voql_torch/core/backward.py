"""Algorithm 1's least-squares value iteration, from the last level back to the first."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.core.heads import Head, Heads
from voql_torch.core.optimism import Bounds
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.targets import Targets

SecondMoment = Literal["residual", "optimistic", "over_optimistic"]
VALUE_HEADS = 4
"""The heads before `Head.SECOND_MOMENT`, which are backed up."""
StateValues = Callable[[Tensor, Tensor], Tensor]
"""From the action values (4, A, S) and the targets that they were fitted to (4, P), to the states' (4, S)."""


def best_action_values(action_values: Tensor, targets: Tensor) -> Tensor:
    """f(x) = max_a f(x, a)."""
    return action_values.amax(1)


class Level:
    """One level's data, factorised. With pooled data, one object serves every level.

    Args:
        regressions: one for each value head. f̂_1's has the weights 1/σ̄², and those of f̂_2 and f̂_−2 none.
        targets: averaged with those weights, and without.
        prior: (S, 4, A), what each head predicts without data.
        terms: from `Optimism.terms`.
        allowed: (S, A), the action masks.
    """

    def __init__(
        self,
        regressions: Sequence[LeastSquares],
        targets: tuple[Targets, Targets],
        prior: Tensor,
        terms: tuple[Tensor, Tensor],
        allowed: Tensor,
        state_values: StateValues = best_action_values,
    ) -> None:
        self.unweighted, self.state_values = regressions[Head.OVER_OPTIMISTIC], state_values
        self.weighted_targets, self.targets = targets
        self.design: Design = self.unweighted.design
        self.prior = prior[self.design.state, :, self.design.action].T
        self._table_share = torch.stack([regression.table_share for regression in regressions])
        self._solves = [(regression, len(list(run))) for regression, run in groupby(regressions)]
        # `regress` leaves the prior out of its fitted values, so it is added here, once for all levels.
        gain, added = terms
        added = torch.addcmul(added, gain, prior).masked_fill(~allowed[:, None], -torch.inf)
        self._gain, self._added = (term.permute(1, 2, 0).contiguous() for term in (gain, added))

    def regression_targets(self, next_values: Tensor) -> Tensor:
        """r + f_j(x′) for the four value heads: (4, S′) -> (4, P)."""
        targets = self.targets.mean(next_values)
        if self.weighted_targets is not self.targets:
            targets[:1] = self.weighted_targets.mean(next_values[:1])
        return targets

    def regress(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fits f̂_1, f̂_2, f̂_−2 and the greedy head by least squares.

        Returns the dense weights (4, B, d), the table's entries (4, P) and the fitted values (4, A, S),
        all as differences from the prior.
        """
        design, targets = self.design, targets - self.prior
        if not design.blocks:
            table = self._table_share * targets
            return targets.new_empty(VALUE_HEADS, len(design.sizes), 0), table, design.spread(table)
        parts = targets.split([heads for _, heads in self._solves])
        weight = torch.cat([fit.solve(part) for (fit, _), part in zip(self._solves, parts, strict=True)])
        return weight, targets[:, :0], design.predict(weight)

    def add_bonuses(self, fitted: Tensor) -> Tensor:
        """f̂_j -> f_j, before clipping, (4, A, S). A masked action gets −∞."""
        return torch.addcmul(self._added, self._gain, fitted)


def backward_pass(
    levels: Sequence[Level],
    values: Tensor,
    bounds: Bounds,
    second_moment: SecondMoment,
    tolerance: float = 0.0,
) -> tuple[Heads, Tensor]:
    """Fits every level's heads, from the last level to the first.

    Args:
        levels: the data of each level. Successors index the states of the level after.
        values: (4, S), f^{H+1} at the last level's successors. In the paper it is 0.
        second_moment: ĝ's target: (r + f_1(x′))², (r + f_2(x′))², or (r + f_1(x′) − f̂_1(x, a))².
        tolerance: with pooled data, the pass ends once no value moves by this much, and the levels
            before share the last heads fitted.

    Returns:
        The heads, and the unweighted mean squared error of each head at the first level fitted, (5,).
    """
    weights, tables, later = [], [], []
    for level in reversed(levels):
        next_values = values
        targets = level.regression_targets(next_values)
        weight, table, fitted = level.regress(targets)
        values = bounds.clip(level.state_values(level.add_bonuses(fitted), targets))
        weights.append(weight)
        tables.append(table)
        later.append(next_values[int(second_moment == "over_optimistic")].clone())
        if tolerance and len(weights) % 4 == 0 and torch.allclose(values, next_values, 0, tolerance):
            break

    heads = _stacked(weights[::-1], tables[::-1], bounds.prior)
    fitted_levels = levels[len(levels) - len(weights) :]
    moment_error = _fit_second_moments(heads, fitted_levels, later[::-1], second_moment == "residual")
    errors = _squared_errors(level, next_values, _fitted(heads, level, 0, slice(VALUE_HEADS)) + level.prior)
    return heads, torch.cat([errors.sum(1), moment_error[None]]) / max(1, errors.shape[1])


def _stacked(weights: list[Tensor], tables: list[Tensor], prior: Tensor) -> Heads:
    """Each level's value heads, with room for ĝ."""
    size = max(table.shape[1] for table in tables) + 1
    table = torch.stack([pad(table, (0, size - table.shape[1], 0, 1)) for table in tables])
    return Heads(pad(torch.stack(weights), (0, 0, 0, 0, 0, 1)), pad(prior, (0, 1)), table)


def _fit_second_moments(heads: Heads, levels: Sequence[Level], later: list[Tensor], residual: bool) -> Tensor:
    """Fits ĝ in place, and returns its summed squared error at the first level.

    No other head depends on ĝ, so levels that share their data are fitted in one product.
    """
    batch = 32 if levels[0] is levels[-1] else 1
    for first in reversed(range(0, len(levels), batch)):
        level, span = levels[first], slice(first, first + batch)
        next_values = torch.stack(later[span])
        if residual:
            fitted = _fitted(heads, level, span, Head.OPTIMISTIC) + level.prior[Head.OPTIMISTIC]
            targets = _squared_errors(level, next_values, fitted)
        else:
            targets = level.targets.mean_square(next_values)
        if level.design.blocks:
            heads.weight[span, Head.SECOND_MOMENT] = level.unweighted.solve(targets)
        else:
            heads.table[span, Head.SECOND_MOMENT, : targets.shape[1]] = level.unweighted.table_share * targets
    return (_fitted(heads, level, slice(1), Head.SECOND_MOMENT)[0] - targets[0]).square().sum()


def _fitted(heads: Heads, level: Level, index: int | slice, head: int | slice) -> Tensor:
    """Several heads of one level, or one head of several, at the pairs and less the prior: (K, P)."""
    if level.design.blocks:
        return level.unweighted.dense_fit(heads.weight[index, head])
    return heads.table[index, head, : len(level.design.state)]


def _squared_errors(level: Level, next_values: Tensor, fitted: Tensor) -> Tensor:
    """The mean of (r + f(x′) − fitted)² over each pair's samples, (K, P)."""
    mean = level.targets.mean(next_values)
    return (level.targets.mean_square(next_values) - mean**2).clamp(min=0) + (mean - fitted) ** 2
