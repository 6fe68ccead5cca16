"""What the deep learner keeps between updates. The update itself is in `update.py`."""

from typing import Any

import torch
from torch import nn

from voql_torch.config import Config
from voql_torch.deep.heads import Correction
from voql_torch.deep.model import Model
from voql_torch.deep.q_function import DeepQ
from voql_torch.deep.update import Assignment, update
from voql_torch.features.architecture import ARCHITECTURE, Architecture
from voql_torch.interface.data import Assumptions, Data
from voql_torch.interface.oracles import Oracles
from voql_torch.interface.q_function import Metrics, head_losses
from voql_torch.spaces.problem import Problem


class DeepLearner:
    """An update replaces its attributes, and changes none in place.

    Attributes:
        model: None until a task that began on a table needs a network.
        correction: the least-squares correction of the trunk, once its values are used.
    """

    def __init__(
        self,
        config: Config,
        problem: Problem,
        trunk: nn.Module | None,
        oracles: Oracles,
        seed: int,
        device: torch.device,
    ) -> None:
        self.config, self.problem, self.oracles, self.seed, self.device = (
            config,
            problem,
            oracles,
            seed,
            device,
        )
        self.model = self.new_model(trunk) if problem.function_class == "neural" else None
        self.correction: Correction | None = None

    def new_model(self, trunk: nn.Module | None = None, architecture: Architecture = ARCHITECTURE) -> Model:
        return Model.untrained(self.config, self.problem, trunk, self.seed, self.device, architecture)

    def update(self, data: Data, assignment: Assignment) -> tuple[DeepQ, Metrics]:
        model = self.model or self.new_model()
        error = 0.0 if self.correction is None else self.correction.error
        self.model, self.correction, training = update(
            model, error, data, assignment, self.config, self.oracles
        )
        q, metrics = self.q_function(data.assumptions)
        return q, metrics | training

    def q_function(self, assumptions: Assumptions) -> tuple[DeepQ, Metrics]:
        """That of the last update, as is needed after loading."""
        assert self.model is not None
        correction = self.correction or Correction.none(self.model.heads.matrix())
        weighted, unweighted, moment = correction.losses
        losses = torch.stack([weighted, unweighted, unweighted, weighted, moment])
        return DeepQ.of(self.model, correction, assumptions, self.config), head_losses(losses)

    def forget(self) -> None:
        """Drops the heads. The trunk keeps its weights."""
        self.correction = None

    def state(self) -> dict[str, Any]:
        return {
            "correction": self.correction and self.correction.state(),
            "network": self.model and self.model.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.correction = state["correction"] and Correction.restored(state["correction"])
        if not (saved := state["network"]):
            return
        model, architecture = self.model, Architecture(**saved["architecture"])
        if model is None or model.features.architecture != architecture:
            model = self.new_model(None if model is None else model.features.own_module, architecture)
        self.model = model.restored(saved)
