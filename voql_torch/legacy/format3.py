"""Opens the learner of a format 3 checkpoint, or of an earlier one that has been brought to that form.

Its steps and its counters carry over. Its policies keep their frozen networks until others have beaten them.
"""

import re
from typing import Any

import torch

FROZEN = "features.whole"
"""Only a frozen network of format 2 or 3 has this key in its policy's state."""
RENAMED = {"trunk.readout": "trunk.heads.weight", "trunk.readout_bias": "trunk.heads.bias"}


def is_format_3(learner: dict[str, Any]) -> bool:
    return "from_trunk" in learner["planner"].get("assumptions", ())


def planner(old: dict[str, Any]) -> dict[str, Any]:
    """With today's keys, but with the old network."""
    assumptions = dict(old["assumptions"])
    handed_over = assumptions.pop("from_trunk")
    del assumptions["novelty_weight"]
    assumptions["action_repeat"] = assumptions.pop("hold")
    return old | {"assumptions": assumptions, "handed_over": handed_over, "imitating": False}


def weights(old: dict[str, Any]) -> dict[str, Any]:
    """An old network's, under today's names."""
    unmeasured = {"trunk.heads.noise": torch.zeros(()), "trunk.heads.width": torch.ones(())}
    names = (RENAMED.get(name, re.sub(r"^history\.", "cues.", name)) for name in old)
    return dict(zip(names, old.values(), strict=True)) | unmeasured


def deployment(old: dict[str, Any], units: int) -> dict[str, Any]:
    """With no champion, the newest policy becomes it. `units` is `Config.trunk_features`."""
    champion, challenger, newest = (
        c and c | {"policy": _policy(c["policy"], units)} for c in old["candidates"]
    )
    return old | {"candidates": [champion or newest, challenger, newest]}


def _policy(old: dict[str, Any], units: int) -> dict[str, Any]:
    if "features._extra_state" not in old:
        return old
    kept = {name: value for name, value in old.items() if name != "features._extra_state"}
    return kept | {FROZEN: old["features._extra_state"], "features.units": torch.tensor(units)}
