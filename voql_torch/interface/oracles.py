"""The oracles that measure a regression's width, of the kind that the settings name."""

import copy
import math

import torch
from torch import Tensor

from voql_torch.bonus import BonusOracle, EllipticalBonus, EnsembleBonus, SubsamplingBonus
from voql_torch.config import Config
from voql_torch.errors import VOQLError
from voql_torch.interface.constants import paper_constants
from voql_torch.seeding import derive
from voql_torch.spaces.problem import Problem


class Oracles:
    """An oracle for each block of each regression. Each starts from the last update's, to reuse its work."""

    def __init__(self, config: Config, problem: Problem, own: BonusOracle | None, seed: int) -> None:
        self.config, self.problem, self.own, self.seed = config, problem, own, seed
        self.elliptical = own is None and config.bonus == "elliptical"
        """If so, LSVI takes the regression's own factorisation and asks for no oracle."""
        self.take_targets = own is None and config.bonus == "ensemble"
        self._copies: dict[tuple[object, ...], BonusOracle] = {}

    def get(self, *name: object) -> BonusOracle:
        """A copy of the last one of this name, which an earlier Q-function may still be using."""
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


def ask(oracle: BonusOracle, features: Tensor) -> Tensor:
    """The oracle's widths, checked."""
    width = oracle.width(features)
    if width.shape != features.shape[:1] or (len(width) and not 0 <= width.min() <= width.max() < torch.inf):
        raise VOQLError(
            f"{type(oracle).__name__}.width must give one finite number, not negative, for each of "
            f"{len(features)} rows; it gave shape {tuple(width.shape)}"
        )
    return width.detach()
