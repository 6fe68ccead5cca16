"""What a checkpoint of formats 1 to 3 is taken to hold, where its format has no such entry."""

from typing import Any

import torch

from voql_torch.data.sameness import EXACT


def agent(old: dict[str, Any]) -> dict[str, Any]:
    """The whole checkpoint, with the entries beside its learner. Those that it has are kept."""
    absent = dict.fromkeys(("env_tuples", "made_with", "goals", "normalisation", "journal"))
    state: dict[str, Any] = absent | {"bounds": {}, "endings": {}, "frozen_encoder": {}} | old
    if state["goals"]:
        state["goals"] = {"dtypes": {}, "manner": {}} | state["goals"]
    if state["journal"]:
        state["journal"] = {"datasets": [], "unfinished": [], "changes": []} | state["journal"]
    return state


def learner(old: dict[str, Any]) -> dict[str, Any]:
    added = {"steering": {}, "put_off": False, "estimator": None, "replay_left_out": False}
    return old | added | {"planner": old["planner"] | {"sameness": {}}}


def policy(old: dict[str, Any]) -> dict[str, Any]:
    """Every bit of an observation counted towards its state."""
    return {f"sameness_{name}": torch.tensor(part) for name, part in EXACT._asdict().items()} | old
