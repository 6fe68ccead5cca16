"""Algorithm 1's backward pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.core.heads import Head, Heads
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.targets import Targets

SecondMoment = Literal["residual", "optimistic", "over_optimistic"]
VALUE_HEADS = 4
"""The heads before `Head.SECOND_MOMENT`, which are backed up."""


@dataclass(frozen=True)
class Optimism:
    """Turns the widths into what each value head adds to its fit.

    f_1 = f̂_1 + b_1 + ε,   f_2 = f̂_2 + 2 b_1 + b_2 + 3ε,   f_−2 = f̂_−2 − b_2 − ε.
    The greedy head adds nothing.
    """

    optimistic: float
    """b_1 is this times the weighted width."""
    outer: float
    """b_2 is this times the unweighted width."""
    epsilon: float = 0.0
    soft_cap: float | None = None
    """If given, f_1 = f̂_1 + min(b_1, 1)·(cap − f̂_1) + ε.

    Added up over many levels, plain bonuses take every state to the cap, and a flat value shows no way to
    the unexplored pairs. This form leaves the cap to those pairs alone.
    """

    def terms(self, widths: Tensor) -> tuple[Tensor | None, Tensor]:
        """From (n, 2, A) widths: the factor on f̂_1, (n, A), or None for 1, and the terms added, (n, 4, A)."""
        b1, b2, epsilon = self.optimistic * widths[:, 0], self.outer * widths[:, 1], self.epsilon
        share = b1.clamp(max=1)
        first = b1 if self.soft_cap is None else share * self.soft_cap
        added = [first + epsilon, 2 * b1 + b2 + 3 * epsilon, -b2 - epsilon, torch.zeros_like(b1)]
        return None if self.soft_cap is None else 1 - share, torch.stack(added, 1)


@dataclass(frozen=True)
class Bounds:
    """For each value head, (4,): what it is shrunk toward, and where it is clipped."""

    prior: Tensor
    lowest: Tensor
    highest: Tensor
    best_reward: float | None = None
    """If given, the greedy value is held to what this reward at every step would earn."""

    def clip(self, values: Tensor) -> Tensor:
        """Clips (..., 4, n). In the paper f_1 ≤ 1, f_2 ≤ 2 and f_−2 ≥ 0."""
        return values.clamp(self.lowest[:, None], self.highest[:, None])


class Level:
    """One level's data, factorised. With pooled data, one object serves every level.

    Args:
        regressions: weighted by 1/σ̄², and unweighted.
        targets: averaged under the same two weightings.
        widths: (S, 2, A), of the same two.
        allowed: (S, A), the action masks.
        caution: what the greedy head takes off a pair that is not in the table. Its maximum over the
            actions would otherwise feed on the errors of untried ones.
    """

    def __init__(
        self,
        regressions: tuple[LeastSquares, LeastSquares],
        targets: tuple[Targets, Targets],
        widths: Tensor,
        allowed: Tensor,
        optimism: Optimism,
        prior: Tensor,
        caution: float = 0.0,
    ) -> None:
        self.weighted, self.unweighted = regressions
        self.weighted_targets, self.targets = targets
        self.design: Design = self.weighted.design
        self._prior, self.caution = prior[:, None], caution
        self._table_share = torch.stack([regressions[head > 0].table_share for head in range(VALUE_HEADS)])
        gain, bonus = optimism.terms(widths)
        # `regress` leaves the prior out of its fitted values, so it is added here, once for all levels.
        bonus += self._prior
        if gain is not None:
            bonus[:, Head.OPTIMISTIC] += (gain - 1) * prior[Head.OPTIMISTIC]
        bonus[:, Head.GREEDY] -= caution * (self.design.slots < 0)
        self._gain = None if gain is None else gain.T.contiguous()
        self._bonus = bonus.masked_fill(~allowed[:, None], -torch.inf).permute(1, 2, 0).contiguous()

    def add_bonuses(self, fitted: Tensor) -> Tensor:
        """In place, (4, A, S). A masked action gets −∞."""
        if self._gain is not None:
            fitted[Head.OPTIMISTIC].mul_(self._gain)
        return fitted.add_(self._bonus)

    def regression_targets(self, next_values: Tensor) -> Tensor:
        """r + f_j(x′) for the four value heads: (4, S′) -> (4, P)."""
        targets = self.targets.mean(next_values)
        if self.weighted_targets is not self.targets:
            targets[:1] = self.weighted_targets.mean(next_values[:1])
        return targets

    def regress(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fits the first head with weights and the others without.

        Returns the dense weights (4, B, d), the table's entries (4, P) and the fitted values (4, A, S),
        all as differences from the prior.
        """
        design, targets = self.design, targets - self._prior
        if not design.blocks:
            table = self._table_share * targets
            return targets.new_empty(VALUE_HEADS, len(design.sizes), 0), table, design.spread(table)
        weight = torch.cat([self.weighted.solve(targets[:1]), self.unweighted.solve(targets[1:])])
        fitted = design.predict(weight)
        if not design.table_scale:
            return weight, targets[:, :0], fitted
        table = self._table_share * (targets - design.at_pairs(fitted))
        return weight, table, fitted.add_(design.spread(table))


def backward_pass(
    levels: Sequence[Level],
    final_states: int,
    bounds: Bounds,
    second_moment: SecondMoment,
    tolerance: float = 0.0,
) -> tuple[Heads, Tensor]:
    """Fits every level's heads, from the last level to the first.

    Args:
        levels: the data of each level. Successors index the states of the level after.
        final_states: how many states the last level's successors index.
        second_moment: ĝ's target: (r + f_1(x′))², (r + f_2(x′))², or (r + f_1(x′) − f̂_1(x, a))².
        tolerance: with pooled data, the pass ends once no value moves by this much, and the levels
            before share the last heads fitted.

    Returns:
        The heads, and the unweighted mean squared error of each head at the first level fitted, (5,).
    """
    values = bounds.prior.new_zeros(VALUE_HEADS, final_states)  # f^{H+1} = 0
    weights, tables, later, attainable = [], [], [], 0.0
    for level in reversed(levels):
        next_values = values
        targets = level.regression_targets(next_values)
        weight, table, fitted = level.regress(targets)
        values = bounds.clip(level.add_bonuses(fitted).amax(1))
        if bounds.best_reward is not None:
            attainable = bounds.best_reward + level.targets.discount * attainable
            values[Head.GREEDY].clamp_(max=attainable)
        weights.append(weight)
        tables.append(table)
        later.append(next_values[int(second_moment == "over_optimistic")].clone())
        if (
            tolerance
            and len(weights) % 4 == 0
            and torch.allclose(values, next_values, rtol=0, atol=tolerance)
        ):
            break

    fitted_levels = levels[len(levels) - len(weights) :]
    size = max(table.shape[1] for table in tables) + 1
    heads = Heads(
        pad(torch.stack(weights[::-1]), (0, 0, 0, 0, 0, 1)),
        pad(bounds.prior, (0, 1)),
        torch.stack([pad(table, (0, size - table.shape[1], 0, 1)) for table in tables[::-1]]),
    )
    heads.table[:, Head.GREEDY, -1] = -level.caution
    moment_error = _fit_second_moments(heads, fitted_levels, later[::-1], second_moment == "residual")
    errors = _squared_errors(fitted_levels[0], next_values, _fitted(heads, level, 0, slice(VALUE_HEADS)))
    return heads, torch.cat([errors.sum(1), moment_error[None]]) / max(1, errors.shape[1])


def _fit_second_moments(heads: Heads, levels: Sequence[Level], later: list[Tensor], residual: bool) -> Tensor:
    """Fits ĝ in place, and returns its summed squared error at the first level.

    No other head depends on ĝ, so levels that share their data are fitted in one product.
    """
    batch = 32 if levels[0] is levels[-1] else 1
    for first in reversed(range(0, len(levels), batch)):
        level, span = levels[first], slice(first, first + batch)
        next_values = torch.stack(later[span])
        if residual:
            targets = _squared_errors(level, next_values, _fitted(heads, level, span, Head.OPTIMISTIC))
        else:
            targets = level.targets.mean_square(next_values)
        weight, table = level.unweighted.fit(targets)
        heads.weight[span, Head.SECOND_MOMENT] = weight
        if level.design.table_scale:
            heads.table[span, Head.SECOND_MOMENT, : table.shape[1]] = table
    return (_fitted(heads, level, slice(1), Head.SECOND_MOMENT)[0] - targets[0]).square().sum()


def _fitted(heads: Heads, level: Level, index: int | slice, head: int | slice) -> Tensor:
    """The fitted values at the pairs, of several heads of one level or one head of several: (K, P)."""
    values = level.unweighted.dense_fit(heads.weight[index, head]) + heads.offset[head, None]
    return values + heads.table[index, head, : values.shape[1]] if level.design.table_scale else values


def _squared_errors(level: Level, next_values: Tensor, fitted: Tensor) -> Tensor:
    """The mean of (r + f(x′) − fitted)² over each pair's samples, (K, P)."""
    mean = level.targets.mean(next_values)
    return (level.targets.mean_square(next_values) - mean**2).clamp(min=0) + (mean - fitted) ** 2
