"""The LSVI learner: what it keeps between updates, and the order of one update."""

from typing import Any

import torch

from voql_torch.config import Config
from voql_torch.features.base import Features
from voql_torch.features.linear import PairFeatures
from voql_torch.features.table import NoFeatures
from voql_torch.interface.data import Data
from voql_torch.interface.oracles import Oracles
from voql_torch.interface.q_function import Metrics, QFunction
from voql_torch.lsvi.averaging import past_advantages
from voql_torch.lsvi.dataset import Dataset
from voql_torch.lsvi.previous_fit import PreviousFit, past_targets, read_previous_fit
from voql_torch.lsvi.q_function import LsviQ
from voql_torch.lsvi.solver import Solver


class LsviLearner:
    """Fits all the heads afresh at each update. An update replaces its attributes, and changes none in place.

    Attributes:
        previous_fit: what the last update read from the Q-function before it.
    """

    def __init__(self, config: Config, oracles: Oracles, device: torch.device) -> None:
        self.config, self.oracles, self.device = config, oracles, device
        self.previous_fit: PreviousFit | None = None

    def update(
        self, data: Data, network: Features | None, previous: QFunction | None = None
    ) -> tuple[LsviQ, Metrics]:
        """Without a `previous` Q-function it repeats the last update, as is needed after loading.

        Args:
            network: gives the features, unless the function class is exact.
        """
        dataset, features = Dataset.of(data, self.device), _features(data, network)
        if previous is not None:
            self.previous_fit = self._read(previous, data, dataset, features)
        solver = Solver(self.config, data.problem, self.oracles, dataset, data.assumptions)
        return solver.solve(features, self.previous_fit or PreviousFit.none(len(dataset.count)))

    def forget(self) -> None:
        """For when the pairs that were fitted are no longer the data's."""
        self.previous_fit = None

    def state(self) -> dict[str, Any]:
        return {"evidence": self.previous_fit and self.previous_fit._asdict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.previous_fit = state["evidence"] and PreviousFit(**state["evidence"])

    def _read(self, old: QFunction, data: Data, dataset: Dataset, features: Features) -> PreviousFit | None:
        """What σ̄, the ensemble and the averaging need of the old Q-function."""
        config, assumptions = self.config, data.assumptions
        if not (isinstance(old, LsviQ) and len(data.replay)):
            return None
        fit = PreviousFit.none(len(dataset.count))
        if config.weights == "replanned":
            fit = read_previous_fit(old, dataset, config.second_moment, assumptions.value_range.span)
        if self.oracles.take_targets and not assumptions.table:
            fit = fit._replace(target=past_targets(old, dataset, assumptions))
        sampled = len(dataset.chosen) < len(data.replay)
        if config.averaging and sampled and not old.assumptions.exact:
            rows = dataset.rows(dataset.states[0])
            fit = fit._replace(
                advantages=past_advantages(old, features, rows, assumptions, data.problem.horizon)
            )
        return fit


def _features(data: Data, network: Features | None) -> Features:
    if data.assumptions.table:
        return NoFeatures()
    if data.assumptions.exact or network is None:
        return PairFeatures(data.problem.actions)
    return network
