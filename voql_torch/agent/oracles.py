"""The oracle that the settings name, and its copies."""

import copy
import math

from voql_torch.agent.problem import Problem
from voql_torch.agent.radii import paper_constants
from voql_torch.agent.seeding import derive
from voql_torch.bonus import BonusOracle, EnsembleBonus, SubsamplingBonus
from voql_torch.config import Config


class Oracles:
    """An oracle for each block of each regression. Each starts from the last plan's, to reuse its work."""

    def __init__(self, config: Config, problem: Problem, own: BonusOracle | None, seed: int) -> None:
        self.config, self.problem, self.own, self.seed = config, problem, own, seed
        self.elliptical = own is None and config.bonus == "elliptical"
        """If so, `Width` takes the regression's own factorisation and asks for no oracle."""
        self._copies: dict[tuple[object, ...], BonusOracle] = {}

    def get(self, *name: object) -> BonusOracle:
        """A copy of the last one of this name, which its own plan may still be using."""
        last = self._copies.get(name)
        self._copies[name] = self._new(derive(self.seed, repr(name))) if last is None else copy.deepcopy(last)
        return self._copies[name]

    def _new(self, seed: int) -> BonusOracle:
        config = self.config
        if self.own is not None:
            return copy.deepcopy(self.own)
        if config.bonus == "ensemble":
            return EnsembleBonus(config.ensemble_members, config.ensemble_hidden, seed)
        if config.scale is None:
            return SubsamplingBonus(oversampling=config.oversampling, seed=seed)
        # At scale 1 these are the paper's: log(TN/δ), and a radius of 10β.
        c = paper_constants(config, self.problem)
        oversampling = max(config.oversampling, c.scale * (c.log_n + math.log(c.episodes / c.delta)))
        return SubsamplingBonus(oversampling=oversampling, inflation=1 + 9 * min(c.scale, 1), seed=seed)
