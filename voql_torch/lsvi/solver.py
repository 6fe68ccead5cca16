"""From data and features to a Q-function. It uses no randomness, so a checkpoint can repeat it."""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from voql_torch.config import Config
from voql_torch.core.backward import VALUE_HEADS, Level, StateValues, backward_pass, best_action_values
from voql_torch.core.heads import Head
from voql_torch.core.optimism import Bounds, Optimism
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.variance import borrow_variance, sigma_bar
from voql_torch.data.store import Array
from voql_torch.features.base import Features
from voql_torch.features.neural import in_chunks
from voql_torch.interface.data import Assumptions
from voql_torch.interface.oracles import Oracles
from voql_torch.interface.q_function import Metrics, head_losses
from voql_torch.lsvi.averaging import average
from voql_torch.lsvi.dataset import Dataset
from voql_torch.lsvi.previous_fit import PreviousFit
from voql_torch.lsvi.q_function import Group, LsviQ, StateFeatures
from voql_torch.lsvi.radii import radii
from voql_torch.lsvi.traces import Traces
from voql_torch.lsvi.width import Width
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Iteration:
    tolerance: float = 1e-4
    """With pooled levels, the iteration ends once no value moves by this share of the range."""
    untried_margin: float = 0.1
    """In an exact class, the greedy head puts an untried action this share of the floor below the floor.
    With negative rewards, a lone demonstration's first action is worth the floor, and must still win."""


ITERATION = Iteration()


class Solver:
    def __init__(
        self, config: Config, problem: Problem, oracles: Oracles, data: Dataset, assumptions: Assumptions
    ) -> None:
        self.config, self.problem, self.oracles = config, problem, oracles
        self.data, self.assumptions = data, assumptions
        self.radii = radii(config, problem, assumptions, assumptions.episode)
        known = assumptions.value_range
        self.limits = known.cap, known.cap + config.headroom, known.floor
        soft_caps = self.limits if config.soft_cap else None
        self.optimism = Optimism(self.radii.optimistic, self.radii.outer, config.epsilon, soft_caps)
        self.sigma = np.full(len(data.count), config.noise)
        self.step_weights = data.weights
        if config.weights == "arrival":
            self.step_weights = data.weights * data.replay.sigma[data.chosen] ** -2.0
            self.sigma = np.sqrt(data.count / data.total(self.step_weights))

    def solve(self, features: Features, previous: PreviousFit) -> tuple[LsviQ, Metrics]:
        data, assumptions = self.data, self.assumptions
        found = [in_chunks(features, data.rows(states), None) for states in data.states[:-1]]
        bounds = self._bounds(found[0])
        mean = partial(data.targets, span=assumptions.value_range.span, discount=assumptions.discount)
        targets = weighted_targets = mean(data.weights, dtype=bounds.prior.dtype)
        if self.config.weights == "arrival":
            weighted_targets = mean(self.step_weights, dtype=bounds.prior.dtype)

        levels, groups = [], []
        for number, (states, own) in enumerate(zip(data.states, found, strict=False)):
            regressions, group = self._regressions(number, own, previous)
            assert group.known.terms is not None
            prior = bounds.prior[:, None].expand(len(states), -1, data.actions)
            both = weighted_targets[number], targets[number]
            backup = self._state_values(regressions[Head.OPTIMISTIC].design)
            levels.append(Level(regressions, both, prior, group.known.terms, data.allowed(states), backup))
            groups.append(group)

        decays = assumptions.exact and assumptions.decay > 0
        if data.pooled:
            levels = self._with_decay(levels[0]) if decays else levels * assumptions.depth
        tolerance = ITERATION.tolerance if data.pooled and not decays else 0.0
        last = found[0].new_zeros(VALUE_HEADS, len(data.states[-1]))
        heads, losses = backward_pass(levels, last, bounds, self.config.second_moment, tolerance)
        if previous.advantages is not None:
            average(heads, previous.advantages, self.config.averaging)
        q = LsviQ(
            features=features,
            heads=heads,
            assumptions=assumptions,
            units=assumptions.value_range,
            bounds=bounds,
            config=self.config,
            problem=self.problem,
            store=data.store,
            index=data.index(assumptions.table),
            groups=groups,
            radii=self.radii,
            optimism=self.optimism,
            sigma=self.sigma,
        )
        return q, head_losses(losses)

    def _regressions(
        self, group: int, features: Tensor, previous: PreviousFit
    ) -> tuple[list[LeastSquares], Group]:
        """One for each value head. σ̄ needs the unweighted width, so that regression comes first."""
        config, data, assumptions = self.config, self.data, self.assumptions
        pairs, design = data.pairs_of(group), data.design(group, features, assumptions.table)
        count, ridge = data.count[pairs].astype(float), self.radii.unweighted_ridge
        unweighted, outer = self._regression(
            "unweighted", group, design, count, data.weights, ridge, previous
        )
        outer_width = outer(design.dense, design.slots)
        if config.weights == "replanned":
            self.sigma[pairs] = self._sigma(previous, pairs, design, outer_width)
        weights = count / self.sigma[pairs] ** 2
        weighted, inner = self._regression(
            "weighted", group, design, weights, self.step_weights, self.radii.ridge, previous
        )
        widths = torch.stack([inner(design.dense, design.slots), outer_width], 1)
        known = StateFeatures(features, design.slots, widths, self.optimism.terms(widths))
        observations = data.state_observation[data.states[group]]
        return [weighted, unweighted, unweighted, unweighted], Group((inner, outer), observations, known)

    def _regression(
        self,
        kind: str,
        group: int,
        design: Design,
        weights: Array,
        step_weights: Array,
        ridge: float,
        previous: PreviousFit,
    ) -> tuple[LeastSquares, Width]:
        """`weights` are the pairs' totals, which their steps share in proportion to `step_weights`."""
        data, pairs = self.data, self.data.pairs_of(group)

        def samples() -> tuple[Tensor, Tensor]:
            arrival = np.argsort(data.replay.step[data.chosen])
            own = arrival[data.group[data.step_pair[arrival]] == group]
            slots = data.step_pair[own] - pairs.start
            each = step_weights[own] * (weights / data.total(step_weights)[pairs])[slots]
            return data.tensor(slots), data.tensor(each)

        regression = LeastSquares(design, data.tensor(weights), ridge, self.assumptions.action_scale)
        # The ensemble's noise has the size 1/√weight, and a weight of 1 stands for a σ of `noise`.
        targets = previous.target[pairs] / (self.config.noise if kind == "unweighted" else 1)
        return regression, Width(regression, samples, data.tensor(targets), self.oracles, (kind, group))

    def _state_values(self, design: Design) -> StateValues:
        if self.assumptions.exact or not self.config.trace:
            return best_action_values
        return Traces(design, self.config.trace)

    def _with_decay(self, level: Level) -> list[Level]:
        """One for each level fitted, with the positive rewards that the level gives."""
        assumed, span = self.assumptions, self.assumptions.value_range.span
        (gains,) = self.data.targets(self.data.weights, span, assumed.discount, level.prior.dtype, least=0)
        levels = [copy.copy(level) for _ in range(assumed.depth)]
        for ahead, own in enumerate(reversed(levels)):
            worth = 1 - assumed.decay * (self.problem.horizon - 1 - ahead * assumed.action_repeat)
            own.targets = own.weighted_targets = level.targets.scaled(gains, max(worth, 0))
        return levels

    def _sigma(self, previous: PreviousFit, pairs: slice, design: Design, widths: Tensor) -> Array:
        config, data = self.config, self.data
        width, count = widths[design.state, design.action], data.tensor(data.count[pairs])
        variance = data.tensor(previous.variance[pairs])
        variance = borrow_variance(
            variance, count, design.state, config.borrowed_samples, self.assumptions.table
        )
        # f_2 and f_−2 each lie a bonus b_2 from their fits.
        gap = data.tensor(previous.gap[pairs]) + 2 * config.outer_bonus_scale * width
        return sigma_bar(variance, gap, width, config.gap_weight or 0.0, config.min_sigma).cpu().numpy()

    def _bounds(self, like: Tensor) -> Bounds:
        (cap, outer_cap, floor), inf = self.limits, torch.inf
        if not self.config.optimistic_prior:
            return Bounds(
                prior=like.new_zeros(VALUE_HEADS),
                lowest=like.new_tensor([-inf, -inf, floor, floor]),
                highest=like.new_tensor([cap, outer_cap, inf, cap]),
            )
        # Only the optimistic heads may lie above what the rewards seen so far allow.
        most = min(cap, self.assumptions.value_range.most)
        untried = floor * (1 + ITERATION.untried_margin) if self.assumptions.exact else floor
        return Bounds(
            prior=like.new_tensor([cap, outer_cap, floor, untried]),
            lowest=like.new_tensor([floor, floor, floor, untried]),
            highest=like.new_tensor([cap, outer_cap, most, most]),
        )
