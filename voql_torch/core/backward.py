"""Algorithm 1's backward pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.core.greedy import Greedy
from voql_torch.core.heads import Head, Heads
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.targets import Targets

SecondMoment = Literal["residual", "optimistic", "over_optimistic"]
VALUE_HEADS = 4
"""The heads before `Head.SECOND_MOMENT`, which are backed up."""
UPPER = slice(2)
"""The optimistic and the over-optimistic head."""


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
    soft_caps: tuple[float, float] | None = None
    """If given, b_1 becomes min(b_1, 1)·(cap_1 − f̂_1) in f_1, and 2 b_1 likewise in f_2, with its own cap.

    Added up over many levels, plain bonuses take every state to the cap, and a flat value shows no way to
    the unexplored pairs. This form leaves the cap to those pairs alone.
    """

    def terms(self, widths: Tensor) -> tuple[Tensor | None, Tensor]:
        """From (n, 2, A) widths: any factors on f̂_1 and f̂_2, (n, 2, A), and the terms added, (n, 4, A)."""
        b1, b2, epsilon = self.optimistic * widths[:, 0], self.outer * widths[:, 1], self.epsilon
        inner, gain = torch.stack([b1, 2 * b1], 1), None
        if self.soft_caps is not None:
            share = inner.clamp(max=1)
            inner, gain = share * share.new_tensor(self.soft_caps)[:, None], 1 - share
        added = [inner[:, 0] + epsilon, inner[:, 1] + b2 + 3 * epsilon, -b2 - epsilon, torch.zeros_like(b1)]
        return gain, torch.stack(added, 1)


@dataclass(frozen=True)
class Bounds:
    """For each value head, (4,): what it is shrunk toward, and where it is clipped."""

    prior: Tensor
    lowest: Tensor
    highest: Tensor
    best_rewards: tuple[float, float] | None = None
    """Of a step that goes on, and of one that terminates. If given, the greedy value is held to what they
    could earn: approximation errors otherwise feed on each other until every state is at the cap."""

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
        greedy: by default plain fitted Q-iteration, unweighted.
    """

    def __init__(
        self,
        regressions: tuple[LeastSquares, LeastSquares],
        targets: tuple[Targets, Targets],
        widths: Tensor,
        allowed: Tensor,
        optimism: Optimism,
        prior: Tensor,
        greedy: Greedy | None = None,
    ) -> None:
        self.weighted, self.unweighted = regressions
        self.weighted_targets, self.targets = targets
        self.design: Design = self.weighted.design
        self._prior, self.greedy = prior[:, None], greedy or Greedy(self.unweighted)
        of_heads = self.weighted, self.unweighted, self.unweighted, self.greedy.regression
        self._table_share = torch.stack([regression.table_share for regression in of_heads])
        self._solves = [(regression, len(list(run))) for regression, run in groupby(of_heads)]
        gain, bonus = optimism.terms(widths)
        # `regress` leaves the prior out of its fitted values, so it is added here, once for all levels.
        bonus += self._prior
        if gain is not None:
            bonus[:, UPPER] += (gain - 1) * self._prior[UPPER]
        bonus[:, Head.GREEDY] -= self.greedy.caution * (self.design.slots < 0)
        self._gain = None if gain is None else gain.permute(1, 2, 0).contiguous()
        self._bonus = bonus.masked_fill(~allowed[:, None], -torch.inf).permute(1, 2, 0).contiguous()

    def add_bonuses(self, fitted: Tensor) -> Tensor:
        """In place, (4, A, S). A masked action gets −∞."""
        if self._gain is not None:
            fitted[UPPER].mul_(self._gain)
        return fitted.add_(self._bonus)

    def regression_targets(self, next_values: Tensor) -> Tensor:
        """r + f_j(x′) for the four value heads: (4, S′) -> (4, P)."""
        targets = self.targets.mean(next_values)
        if self.weighted_targets is not self.targets:
            targets[:1] = self.weighted_targets.mean(next_values[:1])
        return targets

    def regress(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fits f̂_1 with the weights 1/σ̄², f̂_2 and f̂_−2 without, and the greedy head.

        Returns the dense weights (4, B, d), the table's entries (4, P) and the fitted values (4, A, S),
        all as differences from the prior.
        """
        design, targets = self.design, targets - self._prior
        if not design.blocks:
            table = self._table_share * targets
            return targets.new_empty(VALUE_HEADS, len(design.sizes), 0), table, design.spread(table)
        parts = targets.split([heads for _, heads in self._solves])
        weight = torch.cat([fit.solve(part) for (fit, _), part in zip(self._solves, parts, strict=True)])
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
        values = level.add_bonuses(fitted).amax(1)
        if level.greedy.trace:
            level.greedy.follow(values[Head.GREEDY], fitted[Head.GREEDY], targets[Head.GREEDY])
        values = bounds.clip(values)
        if bounds.best_rewards is not None:
            on_the_way, at_the_end = bounds.best_rewards
            attainable = max(at_the_end, on_the_way + level.targets.discount * attainable)
            values[Head.GREEDY].clamp_(max=attainable)
        weights.append(weight)
        tables.append(table)
        later.append(next_values[int(second_moment == "over_optimistic")].clone())
        if tolerance and len(weights) % 4 == 0 and _settled(values, next_values, tolerance):
            break

    fitted_levels = levels[len(levels) - len(weights) :]
    size = max(table.shape[1] for table in tables) + 1
    heads = Heads(
        pad(torch.stack(weights[::-1]), (0, 0, 0, 0, 0, 1)),
        pad(bounds.prior, (0, 1)),
        torch.stack([pad(table, (0, size - table.shape[1], 0, 1)) for table in tables[::-1]]),
    )
    heads.table[:, Head.GREEDY, -1] = -level.greedy.caution
    moment_error = _fit_second_moments(heads, fitted_levels, later[::-1], second_moment == "residual")
    errors = _squared_errors(fitted_levels[0], next_values, _fitted(heads, level, 0, slice(VALUE_HEADS)))
    return heads, torch.cat([errors.sum(1), moment_error[None]]) / max(1, errors.shape[1])


def _settled(values: Tensor, next_values: Tensor, tolerance: float) -> bool:
    """f_2 is left out: wherever there is a cycle, it goes on gathering bonuses up to its cap."""
    heads = [Head.OPTIMISTIC, Head.OVER_PESSIMISTIC, Head.GREEDY]
    return torch.allclose(values[heads], next_values[heads], rtol=0, atol=tolerance)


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
