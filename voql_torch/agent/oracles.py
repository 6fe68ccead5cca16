"""The oracle that the settings name, and its copies."""

import copy
import math

from voql_torch.agent.problem import Problem
from voql_torch.agent.radii import paper_constants
from voql_torch.agent.seeding import derive
from voql_torch.bonus import BonusOracle, EllipticalBonus, EnsembleBonus, SubsamplingBonus
from voql_torch.config import Config


class Oracles:
    """A copy of one oracle for each block of each regression. Copies last, so they may reuse earlier work."""

    def __init__(self, config: Config, problem: Problem, own: BonusOracle | None, seed: int) -> None:
        self.config, self.problem, self.own, self.seed = config, problem, own, seed
        self.elliptical = own is None and config.bonus == "elliptical"
        self._copies: dict[tuple[object, ...], BonusOracle] = {}

    def get(self, *name: object) -> BonusOracle:
        if name not in self._copies:
            self._copies[name] = self._new(derive(self.seed, repr(name)))
        return self._copies[name]

    def _new(self, seed: int) -> BonusOracle:
        config = self.config
        if self.own is not None:
            return copy.deepcopy(self.own)
        if config.bonus == "elliptical":
            return EllipticalBonus()
        if config.bonus == "ensemble":
            return EnsembleBonus(config.ensemble_members, config.ensemble_hidden, seed)
        if config.scale is None:
            return SubsamplingBonus(oversampling=config.oversampling, seed=seed)
        # At scale 1 these are the paper's: log(TN/δ), and a radius of 10β.
        c = paper_constants(config, self.problem)
        oversampling = max(config.oversampling, c.scale * (c.log_n + math.log(c.episodes / c.delta)))
        return SubsamplingBonus(oversampling=oversampling, inflation=1 + 9 * min(c.scale, 1), seed=seed)
