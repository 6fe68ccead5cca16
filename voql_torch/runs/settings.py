"""All that decides a run, and its TOML file. This imports no torch."""

import codecs
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w

from voql_torch import __version__
from voql_torch.checks import Count, Finite, NonNegative, PositiveInt, Range, Share, check_keys, coerce
from voql_torch.config import RETIRED, Config, upgraded
from voql_torch.errors import VOQLError

VERSION = 4
Preset = Literal["default", "paper", "lsvi_ucb", "f_lsvi"]

_PRESETS: dict[str, Callable[[], Config]] = {
    "default": Config,
    "paper": Config.paper,
    "lsvi_ucb": Config.lsvi_ucb,
    "f_lsvi": Config.f_lsvi,
}
_EVALUATION_EPISODES = 10
_NONE = "None"
"""TOML has no null, so this string stands for it."""


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How long to train, from which episodes, where, and how often to evaluate and save."""

    steps: PositiveInt = 15_000
    """Train for whole episodes, at least this many steps."""
    target_return: Finite | None = None
    """Stop once an evaluation's mean return reaches this."""
    target_success: Share | None = None
    """Stop once an evaluation's success rate reaches this, from 0 to 1."""
    dataset: str | None = None
    """A Minari dataset, by its id or its folder, whose episodes are added before training."""
    num_envs: Annotated[int, Range(1, 1024, "[]")] = 1
    """Copies of the environment to train and evaluate on. Above 1, each has a process of its own."""
    eval_every: Count = 2500
    """Steps between evaluations. 0 leaves only the one at the end."""
    eval_episodes: PositiveInt | None = None
    """Episodes in each evaluation. By default 10, or the multiple of num_envs that is nearest to it."""
    checkpoint_seconds: NonNegative = 60.0
    """Seconds between checkpoints. Each is written at the end of an episode."""
    device: str = "cpu"
    """A torch device."""
    threads: Annotated[int, Range(1, 1024, "[]")] = 1
    """How many threads torch uses."""
    exact_regret: bool = True
    """Log each episode's exact regret, if the environment has a model."""

    def __post_init__(self) -> None:
        for item in fields(self):
            object.__setattr__(self, item.name, coerce(item.name, getattr(self, item.name), item.type))
        if self.targets and not self.eval_every:
            raise VOQLError(f"{self.targets[0]} needs evaluations: set eval_every above 0")

    @property
    def episodes_to_evaluate(self) -> int:
        """By default no copy is left idle in the last round."""
        return self.eval_episodes or self.num_envs * max(1, round(_EVALUATION_EPISODES / self.num_envs))

    @property
    def targets(self) -> list[str]:
        """The names of those that are set."""
        return [name for name in ("target_return", "target_success") if getattr(self, name) is not None]


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """In a file or a mapping, the fields of `schedule` and `agent` stand beside the others."""

    env: str = ""
    env_args: dict[str, Any] = field(default_factory=dict)
    seed: Count = 0
    preset: Preset = "default"
    schedule: Schedule = field(default_factory=Schedule)
    agent: Config = field(default_factory=Config)
    chosen: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """The agent's settings that the user named. They hold under any preset, whatever their values."""

    def __post_init__(self) -> None:
        for name, kind in (("env", str), ("env_args", dict), ("seed", Count), ("preset", Preset)):
            object.__setattr__(self, name, coerce(name, getattr(self, name), kind))
        # As the file will hold them, so that a resumed run makes the same environment.
        object.__setattr__(self, "env_args", _decode(_encode(self.env_args)))

    @classmethod
    def from_dict(cls, given: Mapping[str, Any]) -> "RunSettings":
        """What is not given takes the preset's value."""
        check_keys(given, [*_OWN, *_SCHEDULE, *_AGENT])
        own, schedule, agent = (
            {name: given[name] for name in names if name in given} for names in (_OWN, _SCHEDULE, _AGENT)
        )
        preset = _PRESETS[coerce("preset", own.get("preset", "default"), Preset)]()
        return cls(**own, schedule=Schedule(**schedule), agent=Config.from_dict(preset.to_dict() | agent))

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OWN} | asdict(self.schedule) | asdict(self.agent)

    def departures(self) -> dict[str, Any]:
        """The agent's settings that differ from its preset's."""
        preset = asdict(_PRESETS[self.preset]())
        return {name: value for name, value in asdict(self.agent).items() if value != preset[name]}

    def changed(self, changes: Mapping[str, Any]) -> "RunSettings":
        """A copy. A new preset keeps what was chosen, and the departures from the old one."""
        kept = {
            key: value for key, value in self.to_dict().items() if key not in _AGENT or key in self.chosen
        }
        return self.from_dict(kept | self.departures() | dict(changes)).choosing([*self.chosen, *changes])

    def choosing(self, names: Iterable[str]) -> "RunSettings":
        return replace(self, chosen=self.chosen | (set(names) & set(_AGENT)))

    def to_toml(self) -> str:
        """Every setting that has a value, and a None only where it overrides the preset."""
        overrides = self.departures()
        values = {
            key: value for key, value in self.to_dict().items() if value is not None or key in overrides
        }
        values = {key: value for key, value in values.items() if key not in RETIRED or key in overrides}
        heading = f"# Written by voql-torch {__version__}. `voql train --config FILE` repeats the run.\n"
        return heading + tomli_w.dumps(_encode({"version": VERSION} | values))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "RunSettings":
        try:
            given = _decode(tomllib.loads(_text(Path(path).read_bytes())))
            written = {"version", "preset"} <= given.keys()
            if (version := coerce("version", given.pop("version", VERSION), PositiveInt)) > VERSION:
                raise VOQLError(f"its version {version} is newer than this library's: upgrade voql-torch")
            # A run's own file lists every setting, chosen or not.
            given = upgraded(given) if written and version == 1 else given
            given = {key: value for key, value in given.items() if not (written and key in RETIRED)}
            return cls.from_dict(given).choosing(() if written else given)
        except OSError as error:
            raise VOQLError(f"cannot read {path}: {error.strerror}") from error
        except UnicodeError as error:
            raise VOQLError(f"{path} is not UTF-8 or UTF-16 text: save it as UTF-8") from error
        except tomllib.TOMLDecodeError as error:
            raise VOQLError(f"{path} is not valid TOML: {error}") from error
        except VOQLError as error:
            raise VOQLError(f"{path}: {error}") from error


_OWN = ("env", "env_args", "seed", "preset")
_SCHEDULE = [item.name for item in fields(Schedule)]
_AGENT = [item.name for item in fields(Config)]


def _text(data: bytes) -> str:
    marks = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_LE, codecs.BOM_BE)}
    encoding = next((name for name, mark in marks.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        # No mark, but the first character is ASCII in any valid file.
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    return data.decode(encoding).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encode(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    match value:
        case None:
            return _NONE
        case dict() if all(isinstance(key, str) for key in value):
            return {key: _encode(item) for key, item in value.items()}
        case list() | tuple():
            return [_encode(item) for item in value]
        case os.PathLike():
            return os.fspath(value)
        case bool() | int() | float() | str():
            return value
    raise VOQLError(f"env_args holds numbers, strings, booleans, lists and named tables, not {value!r}")


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _decode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_decode(item) for item in value]
    return None if value == _NONE else value
