"""From data and features to a plan. It draws nothing and changes nothing, so a checkpoint can repeat it."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.config import Config
from voql_torch.core.backward import VALUE_HEADS, Level, StateValues, backward_pass, best_action_values
from voql_torch.core.optimism import Bounds, Optimism
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.variance import borrow_variance, sigma_bar
from voql_torch.experience.store import Array
from voql_torch.features.neural import Features
from voql_torch.features.trunks import Output
from voql_torch.planning.dataset import Dataset
from voql_torch.planning.greedy import Traces, outlier_weights
from voql_torch.planning.hindsight import Evidence
from voql_torch.planning.plan import Group, Plan, Reading, in_chunks
from voql_torch.planning.radii import radii
from voql_torch.planning.recipe import Recipe
from voql_torch.planning.width import Oracles, Width
from voql_torch.spaces.problem import Problem

GAP_WEIGHT = 0.05
"""The default `gap_weight` of a network."""
TOLERANCE = 1e-4
"""With pooled levels, the backward pass ends once no value moves by this share of the range."""


class Solver:
    def __init__(
        self, config: Config, problem: Problem, oracles: Oracles, data: Dataset, recipe: Recipe
    ) -> None:
        self.config, self.problem, self.oracles = config, problem, oracles
        self.data, self.recipe, self.radii = data, recipe, radii(config, problem, recipe, recipe.episode)
        known = recipe.value_range
        self.limits = known.cap, known.cap + config.headroom, known.floor
        soft_caps = self.limits if config.soft_cap else None
        self.optimism = Optimism(self.radii.optimistic, self.radii.outer, config.epsilon, soft_caps)
        self.sigma = np.full(len(data.count), config.noise)
        self.step_weights = data.weights
        if config.weights == "arrival":
            self.step_weights = data.weights * data.replay.sigma[data.chosen] ** -2.0
            self.sigma = np.sqrt(data.count / data.total(self.step_weights))

    def solve(self, features: nn.Module, evidence: Evidence) -> Plan:
        data, recipe = self.data, self.recipe
        found = [in_chunks(features, *data.inputs(states)) for states in data.states[:-1]]
        bounds = self._bounds(found[0].dense)
        average = partial(data.targets, span=recipe.value_range.span, discount=recipe.discount)
        targets = weighted_targets = average(data.weights, dtype=bounds.prior.dtype)
        if self.config.weights == "arrival":
            weighted_targets = average(self.step_weights, dtype=bounds.prior.dtype)

        levels, groups = [], []
        for number, (states, own) in enumerate(zip(data.states, found, strict=False)):
            regressions, group = self._regressions(number, own, evidence)
            assert group.known.terms is not None
            prior = bounds.prior[:, None].expand(len(states), -1, data.actions)
            if own.estimates is not None:
                prior = prior + recipe.trust * own.estimates[:, Output.VALUE, None]
            both = weighted_targets[number], targets[number]
            backup = self._state_values(regressions[0].design)
            levels.append(Level(regressions, both, prior, group.known.terms, data.allowed(states), backup))
            groups.append(group)

        if data.pooled:
            levels *= recipe.depth
        tolerance = TOLERANCE if data.pooled else 0.0
        heads, losses = backward_pass(
            levels, self._tail(found[0]), bounds, self.config.second_moment, tolerance
        )
        return Plan(
            features=features,
            index=data.index(recipe.table),
            heads=heads,
            groups=groups,
            recipe=recipe,
            radii=self.radii,
            optimism=self.optimism,
            bounds=bounds,
            horizon=self.problem.horizon,
            losses=losses,
            sigma=self.sigma,
        )

    def _regressions(
        self, group: int, features: Features, evidence: Evidence
    ) -> tuple[list[LeastSquares], Group]:
        """One for each value head. σ̄ needs the unweighted width, so that regression comes first."""
        config, data, recipe = self.config, self.data, self.recipe
        pairs, design = data.pairs_of(group), data.design(group, features.dense, recipe.table)
        count, ridge = data.count[pairs].astype(float), self.radii.unweighted_ridge
        unweighted, outer = self._regression(
            "unweighted", group, design, count, data.weights, ridge, evidence
        )
        outer_width = outer(design.dense, design.slots)
        if config.weights == "replanned":
            self.sigma[pairs] = self._sigma(evidence, pairs, design, outer_width, features)
        weights = count / self.sigma[pairs] ** 2
        weighted, inner = self._regression(
            "weighted", group, design, weights, self.step_weights, self.radii.ridge, evidence
        )
        greedy = unweighted
        if config.damp_outliers and not recipe.exact and recipe.trust < 1 and len(count) > 0.9 * count.sum():
            damped = data.tensor(count) * outlier_weights(outer_width)[design.state] ** (1 - recipe.trust)
            greedy = LeastSquares(design, damped, ridge, recipe.action_scale)
        widths = torch.stack([inner(design.dense, design.slots), outer_width], 1)
        known = Reading(features, design.slots, widths, self.optimism.terms(widths))
        observations = data.state_observation[data.states[group]]
        return [weighted, unweighted, unweighted, greedy], Group((inner, outer), observations, known)

    def _regression(
        self,
        kind: str,
        group: int,
        design: Design,
        weights: Array,
        step_weights: Array,
        ridge: float,
        evidence: Evidence,
    ) -> tuple[LeastSquares, Width]:
        """`weights` are the pairs' totals, which their steps share in proportion to `step_weights`."""
        data, pairs = self.data, self.data.pairs_of(group)

        def samples() -> tuple[Tensor, Tensor]:
            arrival = np.argsort(data.replay.step[data.chosen])
            own = arrival[data.group[data.step_pair[arrival]] == group]
            slots = data.step_pair[own] - pairs.start
            each = step_weights[own] * (weights / data.total(step_weights)[pairs])[slots]
            return data.tensor(slots), data.tensor(each)

        regression = LeastSquares(design, data.tensor(weights), ridge, self.recipe.action_scale)
        # The ensemble's noise has the size 1/√weight, and a weight of 1 stands for a σ of `noise`.
        targets = evidence.target[pairs] / (self.config.noise if kind == "unweighted" else 1)
        return regression, Width(regression, samples, data.tensor(targets), self.oracles, (kind, group))

    def _state_values(self, design: Design) -> StateValues:
        if self.recipe.exact or not self.config.trace:
            return best_action_values
        return Traces(design, self.config.trace, self.recipe.trust)

    def _tail(self, features: Features) -> Tensor:
        """The value after the last level planned: the trunk's, or 0 at the horizon."""
        data, recipe = self.data, self.recipe
        tail = features.dense.new_zeros(VALUE_HEADS, len(data.states[-1]))
        if (
            features.estimates is None
            or not recipe.trust
            or recipe.depth * recipe.hold >= self.problem.horizon
        ):
            return tail
        values = features.estimates[:, Output.VALUE].masked_fill(~data.allowed(data.states[0]), -torch.inf)
        return tail + recipe.trust * values.amax(1)

    def _sigma(
        self, evidence: Evidence, pairs: slice, design: Design, widths: Tensor, features: Features
    ) -> Array:
        config, data, trust = self.config, self.data, self.recipe.trust
        width, count = widths[design.state, design.action], data.tensor(data.count[pairs])
        variance = data.tensor(evidence.variance[pairs])
        if data.merge:
            variance = borrow_variance(
                variance, count, design.state, config.borrowed_samples, self.recipe.table
            )
        else:
            assert features.estimates is not None
            error = features.estimates[design.state, Output.ERROR, design.action].clamp(min=config.noise)
            variance = (1 - trust) * variance.clamp(min=0) + trust * error.square()
        gap = data.tensor(evidence.gap[pairs]) + 2 * config.outer_bonus_scale * width
        # In an exact class, it is the switch that returns to a pair that was seen only once.
        weight = GAP_WEIGHT * (not self.recipe.exact) if config.gap_weight is None else config.gap_weight
        return sigma_bar(variance, gap, width, weight, config.min_sigma).cpu().numpy()

    def _bounds(self, like: Tensor) -> Bounds:
        (cap, outer_cap, floor), inf = self.limits, torch.inf
        if self.config.optimistic_prior:
            rows = [[cap, outer_cap, floor, floor], [floor] * 4, [cap, outer_cap, cap, cap]]
        else:
            rows = [[0.0] * 4, [-inf, -inf, floor, floor], [cap, outer_cap, inf, cap]]
        prior, lowest, highest = like.new_tensor(rows)
        return Bounds((1 - self.recipe.trust) * prior, lowest, highest)
