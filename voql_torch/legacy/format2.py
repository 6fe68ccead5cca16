"""Opens the learner of a format 2 checkpoint.

Its steps, its counters and its trunk carry over. Its deployed policy blended the heads' values with the
trunk's, and is kept as it was until another has beaten it.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from voql_torch.features.history import GAIN
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.trunks import Output

BLEND = "features.blend"


def is_format_2(learner: dict[str, Any]) -> bool:
    return "loops" in learner


def store(old: dict[str, Any]) -> dict[str, Any]:
    size = len(old["steps"]["level"])
    added = {"logged": np.zeros(size, bool), "weight": np.ones(size), "info": np.zeros((size, 0))}
    return old | {"steps": old["steps"] | added}


def planner(old: dict[str, Any]) -> dict[str, Any]:
    recipe, network = old["recipe"], None
    kept = ("episode", "table", "exact", "hold", "pairs", "action_scale", "depth", "discount", "value_range")
    added = {"from_trunk": recipe["trust"] >= 0.5, "novelty_weight": recipe["shortfall"], "decay": 0.0}
    if old["features"]:
        units = recipe["value_range"] | {"span": old["unit"]}
        network = {"features": _features(old["features"]), "moments": old["moments"], "units": units}
        network["scaled"] = old["scaled"]
    return {
        "counts": [old["plans"], old["extent"], old["recent"], 0],
        "hidden_state": False,
        "assumptions": {name: recipe[name] for name in kept} | added,
        "evidence": None,
        "correction": None,
        "network": network,
    }


def deployed(learner: dict[str, Any]) -> dict[str, Any]:
    """The state of the policy that formats 1 and 2 deployed: the best of the last few tried, or the
    newest."""
    deployment = learner["deployment"]
    tried = [candidate for candidate in reversed(deployment["candidates"]) if candidate["returns"]]
    if not tried or learner["planner"]["recipe"]["table"]:
        return deployment["newest"]
    spread = np.std([value for candidate in tried for value in candidate["returns"]])
    return max(tried, key=lambda c: np.mean(c["returns"]) - spread / len(c["returns"]) ** 0.5)["policy"]


def policy(old: dict[str, Any]) -> dict[str, Any]:
    """With today's keys."""
    if not (weights := {k.removeprefix("features."): v for k, v in old.items() if k.startswith("features.")}):
        return old
    blend = {BLEND: weights["_extra_state"]} if weights["_extra_state"] else {}
    return old | {f"features.{name}": tensor for name, tensor in _features(weights).items()} | blend


def _features(old: dict[str, Any]) -> dict[str, Any]:
    never = torch.full_like(old["inputs.centre"], torch.inf)
    added = {"inputs.least": -never, "inputs.most": never, "inputs.brightest": torch.tensor(255.0)}
    return old | added | {"history.opening": torch.tensor(GAIN), "_extra_state": torch.tensor(False)}


class Blended(NeuralFeatures):
    """Features with which one head gives the blend of heads and trunk that format 2 deployed."""

    blend: Tensor

    @staticmethod
    def of(features: NeuralFeatures, blend: Tensor) -> "Blended":
        features.__class__ = Blended
        features.register_buffer("blend", blend)
        assert isinstance(features, Blended)
        return features

    def forward(self, rows: Tensor, history: Tensor | None = None) -> Tensor:
        """The heads' features, and then the trunk's share of each action's value."""
        parts, blend = self.inputs(rows), self.blend.float()
        hidden = self.trunk(parts, None if history is None else blend * history)
        dense = normalize(hidden[:, : self.outputs], dim=1, eps=1e-6)
        if self.fourier.projection.shape[1]:
            share = (1 - blend) / 2
            dense = torch.cat([(1 - share) ** 0.5 * dense, share**0.5 * self.fourier(self.sketch(parts))], 1)
        return torch.cat(
            [dense, blend * self.action_values(self.trunk.read(hidden)[:, Output.VALUE])[:, 0]], 1
        )

    def extended(self, weight: Tensor) -> Tensor:
        """A head's weights, (L, 1, A, d), for these features. It changes none that are extended already."""
        actions, size = weight.shape[2], self.outputs + self.fourier.projection.shape[1]
        weight = pad(weight[..., :size], (0, max(0, size - weight.shape[3])))
        return torch.cat([weight, torch.eye(actions).expand(*weight.shape[:2], -1, -1)], 3)
