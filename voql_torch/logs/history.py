"""Which folder a run logs to, and what it has logged there before."""

import textwrap
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.errors import warn
from voql_torch.logs import summaries
from voql_torch.logs.events import event_files, read_values
from voql_torch.logs.records import Curves, RunRecord

CONFIG, ENVIRONMENT = "run/config", "run/environment"


@dataclass
class History:
    """What a folder holds up to the agent's step."""

    folder: Path
    curves: Curves = field(default_factory=dict)
    reached: dict[str, int] = field(default_factory=dict)
    """Each tag's last step."""
    texts: dict[str, str] = field(default_factory=dict)
    goes_further: bool = False
    next_start: float | None = None
    """The step at which the first episode beyond the agent's step began."""

    @staticmethod
    def read(folder: Path, until: int) -> "History":
        history = History(folder)
        for step, value in read_values(folder, own_only=True):
            if step > until:
                history.goes_further = True
                if value.tag == "rollout/ep_length" and history.next_start is None:
                    history.next_start = step - value.simple_value
                continue
            history.reached[value.tag] = step
            if value.HasField("simple_value"):
                history.curves.setdefault(value.tag, []).append((step, value.simple_value))
            elif value.tag in (CONFIG, ENVIRONMENT):
                history.texts[value.tag] = textwrap.dedent(value.tensor.string_val[0].decode())
        return history

    def values(self, tag: str) -> list[float]:
        return [value for _, value in self.curves.get(tag, [])]


def find_history(run: RunRecord, root: Path, steps: int) -> History:
    """The agent's own log among `root`, `root/run-2` and so on, or else the first of them that is free."""
    free, own = root, []
    for number in count(2):
        if not event_files(free):
            break
        if _is_own(history := History.read(free, steps), run, steps):
            own.append(history)
        free = root / f"run-{number}"
    if own:
        # Of identical runs, the newest that came this far.
        return max(reversed(own), key=lambda history: history.reached.get("rollout/ep_return", 0))
    if free != root:
        warn(f"{root} holds the log of another run, so this one goes to {free}")
    return History(free)


def description(run: RunRecord) -> list[Summary.Value]:
    """What a log begins with."""
    return [
        summaries.layout(),
        summaries.hparams(run.hparams),
        *(summaries.literal_text(tag, text) for tag, text in _texts(run).items()),
    ]


def _texts(run: RunRecord) -> dict[str, str]:
    return {CONFIG: run.config_text, ENVIRONMENT: run.environment_text}


def _is_own(history: History, run: RunRecord, steps: int) -> bool:
    """A new agent takes only a log of its own description with no episodes. A loaded one takes a log of the
    settings and environment that it has or began with, if every episode there is one of its own.
    """
    if (past := run.past) is None:
        return history.texts == _texts(run) and not history.goes_further
    if history.texts.get(CONFIG) not in (*past.config_texts, run.config_text):
        return False
    if not history.texts.get(ENVIRONMENT, "").startswith(tuple(past.environment_texts)):
        return False
    logged = list(zip(history.values("rollout/ep_length"), history.values("rollout/ep_return"), strict=False))
    if not logged and past.lengths and history.next_start is not None:
        # It has none of the agent's episodes, so it must have begun after them.
        return history.next_start >= steps
    remaining = zip(map(float, past.lengths), past.returns, strict=True)
    return all(episode in remaining for episode in logged)
