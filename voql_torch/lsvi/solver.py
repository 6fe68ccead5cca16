"""From data and features to a plan. It draws nothing and changes nothing, so a checkpoint can repeat it."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.config import Config
from voql_torch.core.backward import VALUE_HEADS, Level, StateValues, backward_pass, best_action_values
from voql_torch.core.heads import Heads
from voql_torch.core.optimism import Bounds, Optimism
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.variance import borrow_variance, sigma_bar
from voql_torch.data.store import Array
from voql_torch.data.thresholds import CLEARLY
from voql_torch.deep.correction import Correction
from voql_torch.deep.network import Network
from voql_torch.deep.novelty import CURIOSITY, OUTER_CURIOSITY
from voql_torch.features.neural import in_chunks
from voql_torch.features.table import TableIndex
from voql_torch.lsvi.assumptions import EXACT_DEPTH, Assumptions
from voql_torch.lsvi.averaging import average
from voql_torch.lsvi.dataset import Dataset
from voql_torch.lsvi.evidence import Evidence
from voql_torch.lsvi.plan import Group, Plan, Reading
from voql_torch.lsvi.radii import Radii, radii
from voql_torch.lsvi.traces import Traces
from voql_torch.lsvi.width import Oracles, Width
from voql_torch.spaces.problem import Problem


def trunk_plan(
    config: Config,
    problem: Problem,
    network: Network,
    correction: Correction | None,
    assumptions: Assumptions,
) -> Plan:
    """Each head is the trunk's readout plus its correction. The outer two also add the measured error."""
    value, novelty, error = readout = network.features.trunk.readout_matrix()
    fits, margin, tail, losses = correction or Correction(
        torch.zeros_like(readout), 0.0, 0.0, readout.new_zeros(3)
    )
    weighted, unweighted, moment = fits.to(readout.device)
    near = CURIOSITY * config.bonus_scale * assumptions.novelty_weight
    far = OUTER_CURIOSITY * config.outer_bonus_scale * assumptions.novelty_weight
    outer = far * novelty
    outer[0, -1] += margin
    optimistic, middle = value + weighted + near * novelty, value + unweighted
    weight = torch.stack(
        [optimistic, middle + near * novelty + outer, middle - outer, value + weighted, error + moment]
    )
    units = replace(network.units, span=network.units.span or 1.0)
    limits = [[0.0] * 4, [units.floor] * 4, [torch.inf, torch.inf, units.cap, units.cap]]
    return Plan(
        features=network.features.view(whole=True),
        index=TableIndex.empty(1, problem.actions, readout.device),
        heads=Heads(weight[None]),
        groups=(),
        assumptions=replace(assumptions, from_trunk=True, depth=1, value_range=units),
        radii=Radii(near, far, config.switch_threshold * (CLEARLY + margin), 1.0, config.noise**2),
        optimism=Optimism(near, far),
        bounds=Bounds(*readout.new_tensor(limits)),
        horizon=problem.horizon,
        losses=losses[[0, 1, 1, 0, 2]],
        sigma=np.zeros(0),
        tail=tail,
    )


class Solver:
    def __init__(
        self, config: Config, problem: Problem, oracles: Oracles, data: Dataset, assumptions: Assumptions
    ) -> None:
        self.config, self.problem, self.oracles = config, problem, oracles
        self.data, self.assumptions, self.radii = (
            data,
            assumptions,
            radii(config, problem, assumptions, assumptions.episode),
        )
        known = assumptions.value_range
        self.limits = known.cap, known.cap + config.headroom, known.floor
        soft_caps = self.limits if config.soft_cap else None
        self.optimism = Optimism(self.radii.optimistic, self.radii.outer, config.epsilon, soft_caps)
        self.sigma = np.full(len(data.count), config.noise)
        self.step_weights = data.weights
        if config.weights == "arrival":
            self.step_weights = data.weights * data.replay.sigma[data.chosen] ** -2.0
            self.sigma = np.sqrt(data.count / data.total(self.step_weights))

    def solve(self, features: nn.Module, evidence: Evidence) -> Plan:
        data, assumptions = self.data, self.assumptions
        found = [in_chunks(features, data.rows(states), None) for states in data.states[:-1]]
        bounds = self._bounds(found[0])
        mean = partial(data.targets, span=assumptions.value_range.span, discount=assumptions.discount)
        targets = weighted_targets = mean(data.weights, dtype=bounds.prior.dtype)
        if self.config.weights == "arrival":
            weighted_targets = mean(self.step_weights, dtype=bounds.prior.dtype)

        levels, groups = [], []
        for number, (states, own) in enumerate(zip(data.states, found, strict=False)):
            regressions, group = self._regressions(number, own, evidence)
            assert group.known.terms is not None
            prior = bounds.prior[:, None].expand(len(states), -1, data.actions)
            both = weighted_targets[number], targets[number]
            backup = self._state_values(regressions[0].design)
            levels.append(Level(regressions, both, prior, group.known.terms, data.allowed(states), backup))
            groups.append(group)

        decays = assumptions.exact and assumptions.decay > 0
        if data.pooled:
            levels = self._with_decay(levels[0]) if decays else levels * assumptions.depth
        # The pass ends once values move too slowly to differ clearly over the most levels that are planned.
        tolerance = CLEARLY / EXACT_DEPTH if data.pooled and not decays else 0.0
        last = found[0].new_zeros(VALUE_HEADS, len(data.states[-1]))
        heads, losses = backward_pass(levels, last, bounds, self.config.second_moment, tolerance)
        if evidence.advantages is not None:
            average(heads, evidence.advantages, self.config.averaging)
        return Plan(
            features=features,
            index=data.index(assumptions.table),
            heads=heads,
            groups=groups,
            assumptions=assumptions,
            radii=self.radii,
            optimism=self.optimism,
            bounds=bounds,
            horizon=self.problem.horizon,
            losses=losses,
            sigma=self.sigma,
        )

    def _regressions(
        self, group: int, features: Tensor, evidence: Evidence
    ) -> tuple[list[LeastSquares], Group]:
        """One for each value head. σ̄ needs the unweighted width, so that regression comes first."""
        config, data, assumptions = self.config, self.data, self.assumptions
        pairs, design = data.pairs_of(group), data.design(group, features, assumptions.table)
        count, ridge = data.count[pairs].astype(float), self.radii.unweighted_ridge
        unweighted, outer = self._regression(
            "unweighted", group, design, count, data.weights, ridge, evidence
        )
        outer_width = outer(design.dense, design.slots)
        if config.weights == "replanned":
            self.sigma[pairs] = self._sigma(evidence, pairs, design, outer_width)
        weights = count / self.sigma[pairs] ** 2
        weighted, inner = self._regression(
            "weighted", group, design, weights, self.step_weights, self.radii.ridge, evidence
        )
        widths = torch.stack([inner(design.dense, design.slots), outer_width], 1)
        known = Reading(features, design.slots, widths, self.optimism.terms(widths))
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

        regression = LeastSquares(design, data.tensor(weights), ridge, self.assumptions.action_scale)
        # The ensemble's noise has the size 1/√weight, and a weight of 1 stands for a σ of `noise`.
        targets = evidence.target[pairs] / (self.config.noise if kind == "unweighted" else 1)
        return regression, Width(regression, samples, data.tensor(targets), self.oracles, (kind, group))

    def _state_values(self, design: Design) -> StateValues:
        if self.assumptions.exact or not self.config.trace:
            return best_action_values
        return Traces(design, self.config.trace)

    def _with_decay(self, level: Level) -> list[Level]:
        """One for each level planned, with the positive rewards that the level pays."""
        assumed, span = self.assumptions, self.assumptions.value_range.span
        (gains,) = self.data.targets(self.data.weights, span, assumed.discount, level.prior.dtype, least=0)
        levels = [copy.copy(level) for _ in range(assumed.depth)]
        for ahead, own in enumerate(reversed(levels)):
            worth = 1 - assumed.decay * (self.problem.horizon - 1 - ahead * assumed.hold)
            own.targets = own.weighted_targets = level.targets.scaled(gains, max(worth, 0))
        return levels

    def _sigma(self, evidence: Evidence, pairs: slice, design: Design, widths: Tensor) -> Array:
        config, data = self.config, self.data
        width, count = widths[design.state, design.action], data.tensor(data.count[pairs])
        variance = data.tensor(evidence.variance[pairs])
        variance = borrow_variance(
            variance, count, design.state, config.borrowed_samples, self.assumptions.table
        )
        gap = data.tensor(evidence.gap[pairs]) + 2 * config.outer_bonus_scale * width
        return sigma_bar(variance, gap, width, config.gap_weight or 0.0, config.min_sigma).cpu().numpy()

    def _bounds(self, like: Tensor) -> Bounds:
        (cap, outer_cap, floor), inf = self.limits, torch.inf
        if self.config.optimistic_prior:
            # Among costs, a lone demonstration's first action is worth the floor itself, and must still win.
            least = floor * (1 + CLEARLY * self.assumptions.exact)
            rows = [[cap, outer_cap, floor, least], [floor, floor, floor, least], [cap, outer_cap, cap, cap]]
        else:
            rows = [[0.0] * 4, [-inf, -inf, floor, floor], [cap, outer_cap, inf, cap]]
        prior, lowest, highest = like.new_tensor(rows)
        return Bounds(prior, lowest, highest)
