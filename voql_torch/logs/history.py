"""Which folder a run logs to, and what it has logged there before."""

import json
import warnings
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.agent.store import Store
from voql_torch.logs import summaries
from voql_torch.logs.events import Curves, event_files, read_values
from voql_torch.spaces.registry import recipe_of

if TYPE_CHECKING:
    from voql_torch.training.voql import VOQL

CONFIG, ENVIRONMENT = "run/config", "run/environment"


@dataclass
class History:
    """What a folder holds up to the agent's step."""

    folder: Path
    curves: Curves = field(default_factory=dict)
    reached: dict[str, int] = field(default_factory=dict)
    """Each tag's last step."""
    texts: dict[str, bytes] = field(default_factory=dict)
    goes_further: bool = False

    @staticmethod
    def read(folder: Path, until: int) -> "History":
        history = History(folder)
        for step, value in read_values(folder):
            if step > until:
                history.goes_further = True
                continue
            history.reached[value.tag] = step
            if value.HasField("simple_value"):
                history.curves.setdefault(value.tag, []).append((step, value.simple_value))
            elif value.tag in (CONFIG, ENVIRONMENT):
                history.texts[value.tag] = value.tensor.string_val[0]
        return history

    def values(self, tag: str) -> list[float]:
        return [value for _, value in self.curves.get(tag, [])]


def find_history(agent: "VOQL", root: Path, loaded: bool) -> History:
    """The agent's own log among `root`, `root/run-2` and so on, or else the first of them that is free."""
    free, own = root, []
    for number in count(2):
        if not event_files(free):
            break
        if _is_own(history := History.read(free, agent.num_timesteps), agent, loaded):
            own.append(history)
        free = root / f"run-{number}"
    if own:
        # Of identical runs, the newest that came this far.
        return max(reversed(own), key=lambda history: history.reached.get("rollout/ep_return", 0))
    if free != root:
        warnings.warn(f"{root} holds the log of another run, so this one goes to {free}", stacklevel=5)
    return History(free)


def description(agent: "VOQL") -> list[Summary.Value]:
    """What a log begins with."""
    settings, problem = {"seed": agent.seed} | agent.config.to_dict(), agent.task.problem
    environment = {
        "id": getattr(agent.env.spec, "id", type(agent.env.unwrapped).__name__),
        "arguments": (recipe_of(agent.env) or {}).get("kwargs", {}),
        "copies": agent.envs.count,
        "horizon": problem.horizon,
        "function_class": problem.function_class,
    }
    return [
        summaries.layout(),
        summaries.hparams({"env": environment["id"]} | settings),
        summaries.literal_text(CONFIG, _lines(settings)),
        summaries.literal_text(ENVIRONMENT, _lines(environment)),
    ]


def _is_own(history: History, agent: "VOQL", loaded: bool) -> bool:
    """A new agent takes only a log of its own description with no episodes. A loaded one may have a rebuilt
    or rewrapped environment, and takes a log with its seed, its settings and its returns so far.
    """
    same = {
        value.tag
        for value in description(agent)
        if history.texts.get(value.tag) in value.tensor.string_val[:]
    }
    if not loaded:
        return same == {CONFIG, ENVIRONMENT} and not history.goes_further
    remaining = iter(np.array(_returns(agent.learner.store), np.float32).tolist())
    return CONFIG in same and all(value in remaining for value in history.values("rollout/ep_return"))


def _returns(store: Store) -> list[float]:
    """The return of each episode in the store, in the order in which they ended."""
    steps = store.steps
    totals: list[float] = []
    for reward, previous in zip(steps["reward"].tolist(), steps["previous"].tolist(), strict=True):
        totals.append(reward + (totals[previous] if previous >= 0 else 0.0))
    return [totals[end] for end in np.flatnonzero(steps["last"])]


def _lines(settings: dict[str, Any]) -> str:
    return "\n".join(f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in settings.items())
