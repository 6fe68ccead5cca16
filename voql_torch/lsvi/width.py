"""The width of a regression, from the oracle that the settings name."""

import copy
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.bonus import BonusOracle, EllipticalBonus, EnsembleBonus, SubsamplingBonus
from voql_torch.config import Config
from voql_torch.core.regression import LeastSquares
from voql_torch.errors import VOQLError
from voql_torch.features.inputs import chunk_rows
from voql_torch.lsvi.radii import paper_constants
from voql_torch.seeding import derive
from voql_torch.spaces.problem import Problem

Samples = Callable[[], tuple[Tensor, Tensor]]
"""Gives each step's pair and weight, in order of arrival."""


class Oracles:
    """An oracle for each block of each regression. Each starts from the last plan's, to reuse its work."""

    def __init__(self, config: Config, problem: Problem, own: BonusOracle | None, seed: int) -> None:
        self.config, self.problem, self.own, self.seed = config, problem, own, seed
        self.elliptical = own is None and config.bonus == "elliptical"
        """If so, `Width` takes the regression's own factorisation and asks for no oracle."""
        self.take_targets = own is None and config.bonus == "ensemble"
        self._copies: dict[tuple[object, ...], BonusOracle] = {}

    def get(self, *name: object) -> BonusOracle:
        """A copy of the last one of this name, which its own plan may still be using."""
        last = self._copies.get(name)
        self._copies[name] = self._new(derive(self.seed, repr(name))) if last is None else copy.deepcopy(last)
        return self._copies[name]

    def fit(
        self, oracle: BonusOracle, features: Tensor, weights: Tensor, ridge: float, targets: Tensor
    ) -> None:
        """Only the built-in ensemble is given the targets."""
        if self.take_targets and isinstance(oracle, EnsembleBonus):
            oracle.fit(features, weights, ridge, targets)
        else:
            oracle.fit(features, weights, ridge)

    def fit_novelty(
        self, features: Tensor, weights: Tensor, targets: Callable[[], Tensor]
    ) -> Callable[[Tensor], Tensor]:
        """The width, after a fit on these features."""
        oracle = self.get("novelty")
        self.fit(oracle, features, weights, 1.0, targets() if self.take_targets else weights)
        return partial(ask, oracle)

    def _new(self, seed: int) -> BonusOracle:
        config = self.config
        if self.own is not None:
            return copy.deepcopy(self.own)
        if self.elliptical:
            return EllipticalBonus()
        if config.bonus == "ensemble":
            return EnsembleBonus(config.ensemble_members, config.ensemble_hidden, seed)
        if config.scale is None:
            return SubsamplingBonus(oversampling=config.oversampling, seed=seed)
        # At scale 1 these are the paper's: log(TN/δ), and a radius of 10β.
        c = paper_constants(config, self.problem)
        oversampling = max(config.oversampling, c.scale * (c.log_n + math.log(c.episodes / c.delta)))
        return SubsamplingBonus(oversampling=oversampling, inflation=1 + 9 * min(c.scale, 1), seed=seed)


class Width:
    """D(x, a), from an oracle for each block of weights, or one for a table."""

    def __init__(
        self,
        regression: LeastSquares,
        samples: Samples,
        targets: Tensor,
        oracles: Oracles,
        name: tuple[object, ...],
    ) -> None:
        design = regression.design
        self._oracles: list[BonusOracle] = []
        self.whiteners: Tensor | None = None
        if oracles.elliptical:
            # The regression has factorised the same Σ already, and all blocks go in one product.
            if design.blocks:
                self.whiteners = torch.cat(regression.whiteners).to(design.dense.dtype)
            else:
                self._table = (
                    (pad(regression.weights, (0, 1)) + regression.ridge).rsqrt().to(design.dense.dtype)
                )
            return
        pairs, weights = samples()
        self._oracles = [oracles.get(*name, block) for block in range(max(1, len(design.blocks)))]
        if not design.blocks:
            self._oracles[0].fit(pairs, weights, regression.ridge)
        start = 0
        for oracle, rows in zip(self._oracles, design.blocks, strict=False):
            own = (pairs >= start) & (pairs < start + len(rows))
            oracles.fit(oracle, rows[pairs[own] - start], weights[own], regression.ridge, targets[pairs[own]])
            start += len(rows)

    def __call__(self, dense: Tensor, slots: Tensor) -> Tensor:
        """(n, A), from `dense` and `slots` as in `Design`."""
        if dense.shape[-1]:
            width = self._dense_width(dense.flatten(0, -2))
        else:
            width = ask(self._oracles[0], slots.flatten()) if self._oracles else self._table[slots]
        return width.view(slots.shape).to(dense.dtype)

    def _dense_width(self, rows: Tensor) -> Tensor:
        if self._oracles:
            return torch.stack([ask(oracle, rows) for oracle in self._oracles], 1)
        assert self.whiteners is not None
        if len(rows) > (size := chunk_rows(len(self.whiteners))):
            return torch.cat([self._dense_width(part) for part in rows.split(size)])
        return torch.linalg.vector_norm((rows @ self.whiteners.T).unflatten(1, (-1, rows.shape[1])), dim=2)


def ask(oracle: BonusOracle, features: Tensor) -> Tensor:
    """The oracle's widths, checked."""
    width = oracle.width(features)
    if width.shape != features.shape[:1] or (len(width) and not 0 <= width.min() <= width.max() < torch.inf):
        raise VOQLError(
            f"{type(oracle).__name__}.width must give one finite number, not negative, for each of "
            f"{len(features)} rows; it gave shape {tuple(width.shape)}"
        )
    return width.detach()
