"""Opens the learner of a format 2 checkpoint.

Its steps, its counters and its trunk carry over. Its deployed policy blended the heads' values with the
trunk's, and is kept as it was until another has beaten it.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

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
        network = {"features": _features(old["features"]), "units": units}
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
    """With the keys of format 3."""
    if not (weights := {k.removeprefix("features."): v for k, v in old.items() if k.startswith("features.")}):
        return old
    blend = {BLEND: weights["_extra_state"]} if weights["_extra_state"] else {}
    return old | {f"features.{name}": tensor for name, tensor in _features(weights).items()} | blend


def _features(old: dict[str, Any]) -> dict[str, Any]:
    never = torch.full_like(old["inputs.centre"], torch.inf)
    added = {"inputs.least": -never, "inputs.most": never, "inputs.brightest": torch.tensor(255.0)}
    return old | added | {"history.opening": torch.tensor(0.3), "_extra_state": torch.tensor(False)}


def blended_head(weight: Tensor, policy: dict[str, Any]) -> Tensor:
    """A head's weights, (L, 1, A, d), for features that end with the trunk's share of each action's value.

    It changes none that have been extended already.
    """
    actions = weight.shape[2]
    size = int(policy["features.units"]) + policy["features.fourier.projection"].shape[1]
    weight = pad(weight[..., :size], (0, max(0, size - weight.shape[3])))
    return torch.cat([weight, torch.eye(actions).expand(*weight.shape[:2], -1, -1)], 3)
