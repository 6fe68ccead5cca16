"""From data and features to a plan. It draws nothing and changes nothing, so a checkpoint can repeat it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.agent.dataset import Dataset
from voql_torch.agent.oracles import Oracles
from voql_torch.agent.plan import Group, Plan, Reading, in_chunks
from voql_torch.agent.problem import Problem
from voql_torch.agent.radii import radii
from voql_torch.agent.recipe import Recipe
from voql_torch.agent.store import Array
from voql_torch.agent.width import Width
from voql_torch.config import Config
from voql_torch.core.backward import Bounds, Level, Optimism, backward_pass
from voql_torch.core.greedy import Greedy, outlier_weights
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.variance import borrow_variance, sigma_bar

TOLERANCE = 1e-4
"""With pooled levels, the backward pass ends once no value moves by this share of the range."""


@dataclass(frozen=True)
class Evidence:
    """The previous plan's view of each pair, (P,), from which σ̄ is recomputed."""

    variance: Array
    gap: Array
    """f̂_2 − f̂_−2."""


class Solver:
    def __init__(
        self, config: Config, problem: Problem, oracles: Oracles, data: Dataset, recipe: Recipe
    ) -> None:
        self.config, self.problem, self.oracles, self.data, self.recipe = (
            config,
            problem,
            oracles,
            data,
            recipe,
        )
        self.radii = radii(config, problem, recipe.episode)
        self.caps = recipe.value_range.cap, recipe.value_range.cap + config.headroom
        soft_caps = self.caps if config.soft_cap else None
        self.optimism = Optimism(self.radii.optimistic, self.radii.outer, config.epsilon, soft_caps)

    def solve(self, features: nn.Module, evidence: Evidence) -> Plan:
        config, data, recipe = self.config, self.data, self.recipe
        dense = in_chunks(features, data.rows)
        bounds = self._bounds(dense)
        targets = weighted_targets = data.targets(None, recipe.value_range.span, recipe.discount, dense.dtype)
        sigma, arrival = np.full(len(data.count), config.noise), None
        if config.weights == "arrival":
            arrival = data.steps["sigma"] ** -2.0
            weighted_targets = data.targets(arrival, recipe.value_range.span, recipe.discount, dense.dtype)
            sigma = np.sqrt(data.count / data.total(arrival))

        levels, groups = [], []
        for group, states in enumerate(data.states[:-1]):
            pairs, design = data.pairs_of(group), data.design(group, dense, recipe.table_scale)
            count = data.count[pairs].astype(float)
            unweighted, outer = self._regression(
                "unweighted", group, design, count, None, self.radii.unweighted_ridge
            )
            outer_width = outer(design.dense, design.slots)
            if config.weights == "replanned":
                sigma[pairs] = self._sigma(evidence, pairs, design, outer_width)
            weighted, inner = self._regression(
                "weighted", group, design, count / sigma[pairs] ** 2, arrival, self.radii.ridge
            )
            widths = torch.stack([inner(design.dense, design.slots), outer_width], 1)
            allowed = data.tensor(data.store.states["mask"][states])
            regressions, both_targets = (weighted, unweighted), (weighted_targets[group], targets[group])
            greedy = self._greedy(unweighted, count, outer_width)
            levels.append(
                Level(regressions, both_targets, widths, allowed, self.optimism, bounds.prior, greedy)
            )
            groups.append(Group((inner, outer), states, Reading(design.dense, design.slots, widths)))

        if self.problem.pooled:
            levels *= recipe.depth
        tolerance = TOLERANCE if self.problem.pooled else 0.0
        heads, losses = backward_pass(levels, len(data.states[-1]), bounds, config.second_moment, tolerance)
        return Plan(
            features=features,
            index=data.index(recipe.table_scale > 0),
            heads=heads,
            groups=groups,
            radii=self.radii,
            optimism=self.optimism,
            bounds=bounds,
            value_range=recipe.value_range,
            horizon=self.problem.horizon,
            losses=losses,
            sigma=sigma[data.rank],
        )

    def _regression(
        self, kind: str, group: int, design: Design, weights: Array, step_weights: Array | None, ridge: float
    ) -> tuple[LeastSquares, Width]:
        """`weights` are the pairs' totals. Without `step_weights` a pair's steps share its total equally."""
        data, pairs = self.data, self.data.pairs_of(group)

        def samples() -> tuple[Tensor, Tensor]:
            own = data.group[data.step_pair] == group
            slots = data.step_pair[own] - pairs.start
            each = (weights / data.count[pairs])[slots] if step_weights is None else step_weights[own]
            return data.tensor(slots), data.tensor(each)

        regression = LeastSquares(design, data.tensor(weights), ridge, self.recipe.action_scale)
        return regression, Width(regression, samples, self.oracles, (kind, group))

    def _greedy(self, regression: LeastSquares, count: Array, widths: Tensor) -> Greedy:
        """A table part fits each known pair almost exactly, and so does the work of the other two guards."""
        recipe, design = self.recipe, regression.design
        if recipe.exact or recipe.table_scale:
            return Greedy(regression, caution=0.0 if recipe.exact else recipe.table_scale)
        if self.config.damp_outliers:
            weights = self.data.tensor(count) * outlier_weights(widths)[design.state]
            regression = LeastSquares(design, weights, regression.ridge, recipe.action_scale)
        return Greedy(regression, trace=self.config.trace)

    def _sigma(self, evidence: Evidence, pairs: slice, design: Design, widths: Tensor) -> Array:
        config, data = self.config, self.data
        width, count = widths[design.state, design.action], data.tensor(data.count[pairs])
        variance = borrow_variance(
            data.tensor(evidence.variance[pairs]), count, design.state, config.borrowed_samples
        )
        gap = data.tensor(evidence.gap[pairs]) + 2 * self.radii.outer * width
        return sigma_bar(variance, gap, width, config.gap_weight, config.min_sigma).cpu().numpy()

    def _bounds(self, like: Tensor) -> Bounds:
        floor, cap, inf = self.recipe.value_range.floor, self.recipe.value_range.cap, torch.inf
        if not self.config.optimistic_prior:
            rows = [[0.0] * 4, [-inf, -inf, floor, floor], [*self.caps, inf, cap]]
        else:
            rows = [[cap, cap, floor, floor], [floor] * 4, [*self.caps, cap, cap]]
        prior, lowest, highest = like.new_tensor(rows)
        if self.recipe.exact or not self.config.greedy_ceiling:
            return Bounds(prior, lowest, highest)
        rewards, ends = self.data.steps["reward"] / self.recipe.value_range.span, self.data.terminated
        on_the_way, at_the_end = (float(rewards[own].max(initial=0.0)) for own in (~ends, ends))
        return Bounds(prior, lowest, highest, (on_the_way, at_the_end))
