"""What a run remembers of itself apart from the learner: how it began, and how each episode went."""

import json
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from voql_torch.environments.registry import recipe_of


class Change(NamedTuple):
    """Of the settings, in the middle of a run."""

    step: int
    text: str
    """What changed."""
    settings: str
    """All of them afterwards, as a log shows them."""


@dataclass
class Journal:
    """A checkpoint carries it, and by it a loaded agent knows its own log. It takes 8 bytes an episode."""

    settings: str
    """The seed and the settings that the run began with, as its log shows them."""
    environment: str
    """Likewise the id and the arguments."""
    lengths: "array[int]" = field(default_factory=lambda: array("i"))
    returns: "array[float]" = field(default_factory=lambda: array("f"))
    """In float32, as in the log."""
    datasets: list[str] = field(default_factory=list)
    """The names of those that were added."""
    unfinished: dict[str, int] = field(default_factory=dict)
    """For each dataset whose adding was interrupted, how many of its episodes are in."""
    changes: list[Change] = field(default_factory=list)

    def all_settings(self) -> list[str]:
        return [self.settings, *(change.settings for change in self.changes)]

    def add(self, length: int, total_reward: float) -> None:
        self.lengths.append(length)
        self.returns.append(total_reward)

    def state(self) -> dict[str, Any]:
        episodes = {
            "lengths": np.array(self.lengths, np.int32),
            "returns": np.array(self.returns, np.float32),
        }
        return {
            "settings": self.settings,
            "environment": self.environment,
            "datasets": self.datasets,
            "unfinished": [[name, added] for name, added in self.unfinished.items()],
            "changes": [list(change) for change in self.changes],
        } | episodes

    @staticmethod
    def of_checkpoint(state: dict[str, Any]) -> "Journal":
        if (own := state["journal"]) is None:
            return _of_format_1(state)
        lengths, returns = array("i", own["lengths"].tolist()), array("f", own["returns"].tolist())
        datasets, unfinished = list(own["datasets"]), dict(own["unfinished"])
        changes = [Change(*change) for change in own["changes"]]
        return Journal(own["settings"], own["environment"], lengths, returns, datasets, unfinished, changes)


def settings_text(seed: int, config: Mapping[str, Any]) -> str:
    return lines({"seed": seed, **config})


def environment_text(env: Any) -> str:
    name = getattr(env.spec, "id", type(env.unwrapped).__name__)
    return lines({"id": name, "arguments": (recipe_of(env) or {}).get("kwargs", {})})


def lines(values: Mapping[str, Any]) -> str:
    return "\n".join(f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in values.items())


def _of_format_1(state: dict[str, Any]) -> Journal:
    """That format has no journal, but it has every step."""
    recipe, steps = state["env"], state["learner"]["store"]["steps"]
    environment = "" if recipe is None else lines({"id": recipe["id"], "arguments": recipe["kwargs"]})
    journal = Journal(settings_text(state["seed"], state["config"]), environment)
    totals: list[float] = []
    for reward, previous in zip(steps["reward"].tolist(), steps["previous"].tolist(), strict=True):
        totals.append(reward + (totals[previous] if previous >= 0 else 0.0))
    for end in np.flatnonzero(steps["last"]):
        journal.add(int(steps["level"][end]) + 1, totals[end])
    return journal
