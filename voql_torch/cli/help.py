"""The help of the commands that train: what a user may need, and apart from that, what is for research."""

import ast
import inspect
import itertools
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, Field, fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from voql_torch.config import Config
from voql_torch.runs.settings import RunSettings, Schedule

USER_SETTINGS = (
    "horizon",
    "return_range",
    "action_bins",
    "hindsight_goals",
    "seed_once",
    "update_between_episodes",
    "buffer_steps",
    "memory_limit_gb",
    "bonus",
    "bonus_scale",
    "replay_ratio",
    "function_class",
)
_VALUES = {int: "N", float: "X", str: "NAME", Path: "PATH"}
_COLUMN, _WIDTH = 28, 100


def shown_help(
    usage: str, command: type[Any], arguments: Sequence[str], resumed: Mapping[str, str | None] | None = None
) -> bool:
    """Prints the help of this dataclass of flags, if the arguments ask for it.

    Args:
        resumed: for a command whose defaults are a run's own settings, the flags that mean something else
            there. None hides one.
    """
    everything = bool({"--help-all", "--help_all"} & set(arguments))
    if not (everything or {"-h", "--help"} & set(arguments)):
        return False
    run, agent = _entries(command, resumed) | _entries(Schedule, resumed), _entries(Config, resumed)
    sections = [
        f"usage: voql {usage} [FLAGS]\n\n{inspect.getdoc(command)}",
        "The run:\n" + "\n".join(run[name] for name in run if name not in ("words", "schedule", "agent")),
        "The agent, whose defaults need no tuning:\n"
        + "\n".join(agent[name] for name in USER_SETTINGS if name in agent),
        "For research:\n" + "\n".join(agent[name] for name in agent if name not in USER_SETTINGS)
        if everything
        else "--help-all adds the settings for research.",
    ]
    print("\n\n".join(sections))
    return True


def _entries(kind: type[Any], resumed: Mapping[str, str | None] | None) -> dict[str, str]:
    meanings = {name: text for base in kind.__mro__[-2::-1] for name, text in _docstrings(base)}
    texts = {field: (resumed or {}).get(field.name, meanings.get(field.name, "")) for field in fields(kind)}
    return {
        field.name: _entry(field, text, resumed is None) for field, text in texts.items() if text is not None
    }


def _entry(field: Field[Any], meaning: str, with_default: bool) -> str:
    name = field.name.replace("_", "-")
    default = getattr(RunSettings, field.name, None) if field.default is MISSING else field.default
    flag = f"  --{name}, --no-{name}" if field.type is bool else f"  --{name} {_value(field.type)}".rstrip()
    if with_default and field.type is bool:
        meaning += f" (default: {'on' if default else 'off'})"
    elif with_default and default is not None and default is not False and default != ():
        meaning += f" (default: {' '.join(map(str, default)) if isinstance(default, tuple) else default})"
    margin = " " * _COLUMN
    text = textwrap.fill(" ".join(meaning.split()), _WIDTH, initial_indent=margin, subsequent_indent=margin)
    return flag + text[len(flag) :] if len(flag) < _COLUMN - 1 else f"{flag}\n{text}"


def _value(kind: Any) -> str:
    """What stands for the flag's value."""
    inner = get_args(kind)
    if get_origin(kind) is Literal:
        return "{" + ",".join(map(str, inner)) + "}"
    if get_origin(kind) is tuple:
        return " ".join(map(_value, inner))
    given = [note.metavar for note in inner if getattr(note, "metavar", None)]
    return given[0] if given else _value(inner[0]) if inner else _VALUES.get(kind, "")


def _docstrings(kind: type[Any]) -> Iterator[tuple[str, str]]:
    """Python keeps a field's docstring only in the source."""
    try:
        (definition,) = ast.parse(inspect.getsource(kind)).body
    except OSError:
        return
    for pair in itertools.pairwise(getattr(definition, "body", [])):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                yield name, text
