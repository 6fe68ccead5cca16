"""Reads flags into a dataclass with tyro, and fails in one line."""

import io
import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from contextlib import redirect_stderr
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import tyro
from tyro.conf import FlagCreatePairsOff
from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from voql_torch.checks import check_keys, coerce
from voql_torch.config import Config
from voql_torch.errors import VOQLError
from voql_torch.runs.settings import Preset, RunSettings, Schedule

T = TypeVar("T")

_REGISTRY = ConstructorRegistry()


@_REGISTRY.primitive_rule
def _whole_numbers(info: PrimitiveTypeInfo) -> PrimitiveConstructorSpec[int] | None:
    """Takes 1e5 and 100_000."""
    if info.type is not int:
        return None
    return PrimitiveConstructorSpec(
        nargs=1,
        metavar="INT",
        instance_from_str=lambda words: coerce("it", words[0], int),
        is_instance=lambda value: isinstance(value, int),
        str_from_instance=lambda value: [str(value)],
    )


@_REGISTRY.primitive_rule
def _choices(info: PrimitiveTypeInfo) -> PrimitiveConstructorSpec[str] | None:
    """Takes a choice in any letter case."""
    choices = get_args(info.type)
    if get_origin(info.type) is not Literal or not all(isinstance(choice, str) for choice in choices):
        return None
    return PrimitiveConstructorSpec(
        nargs=1,
        metavar="{" + ",".join(choices) + "}",
        instance_from_str=lambda words: coerce("it", words[0], info.type),
        is_instance=lambda value: value in choices,
        str_from_instance=lambda value: [value],
    )


@dataclass(frozen=True, kw_only=True)
class RunFlags:
    """What `voql train` and `voql sweep` share."""

    config: Path | None = None
    """A TOML file of settings, which flags override."""
    preset: Preset
    """The agent's settings before the file and the flags change them."""
    json: FlagCreatePairsOff[bool] = False
    """Print the results as JSON."""
    quiet: FlagCreatePairsOff[bool] = False
    """Show no progress bar."""
    schedule: Schedule
    agent: Config


@dataclass(frozen=True)
class _Sources:
    config: Path | None = None
    preset: str | None = None


def base_settings(command: str, arguments: Sequence[str]) -> RunSettings:
    """The settings that the other flags override: those of --config, under --preset."""
    sources, _ = _parse(command, _Sources, arguments, add_help=False)
    settings = RunSettings() if sources.config is None else RunSettings.read(sources.config)
    return settings if sources.preset is None else settings.changed({"preset": sources.preset})


def parse(command: str, kind: type[T], arguments: Sequence[str], default: T | None = None) -> T:
    """The fields of nested dataclasses are flags too, with no prefix."""
    options = {} if default is None else {"default": default}
    given = [word.partition("=")[0].replace("_", "-") for word in arguments if word.startswith("--")]
    check_keys(given, ["--", "--help", *_flags(kind)], "flag")
    result, unknown = _parse(command, kind, arguments, **options)
    if hasattr(result, "words") and not any(word.startswith("-") for word in unknown):
        # tyro fills a positional list from one unbroken stretch, and people put flags in between.
        return replace(result, words=(*result.words, *unknown))  # type: ignore[type-var]
    if unknown:
        raise VOQLError(f"unexpected {' '.join(unknown)}: see `voql {command} --help`")
    return result


def named_settings(arguments: Sequence[str]) -> set[str]:
    """The names of the flags that were typed."""
    flags = (word.partition("=")[0][2:].replace("-", "_") for word in arguments if word.startswith("--"))
    return {flag.removeprefix("no_") for flag in flags}


def _flags(kind: Any) -> Iterator[str]:
    for field in fields(kind):
        if is_dataclass(field.type):
            yield from _flags(field.type)
        else:
            prefixes = ("--", "--no-") if field.type is bool else ("--",)
            yield from (prefix + field.name.replace("_", "-") for prefix in prefixes)


def _parse(command: str, kind: type[T], arguments: Sequence[str], **options: Any) -> tuple[T, list[str]]:
    complaint = io.StringIO()
    try:
        with redirect_stderr(complaint):
            return tyro.cli(
                kind,
                args=arguments,
                prog=f"voql {command}",
                return_unknown_args=True,
                config=(tyro.conf.OmitArgPrefixes,),
                registry=_REGISTRY,
                **options,
            )
    except SystemExit as end:
        if not end.code:
            raise
        raise VOQLError(_one_line(complaint.getvalue())) from None


def _one_line(box: str) -> str:
    """tyro draws a box: a title, the cause, and advice below a rule. Without UTF-8 its rules are hyphens."""
    plain = re.sub(r"\x1b\[[\d;]*m", "", box)
    lines = [re.sub(r"[\u2500-\u257f]|-{3,}", "", line).strip() for line in plain.strip().splitlines()]
    body = itertools.takewhile(bool, itertools.dropwhile(operator.not_, lines[1:]))
    cause = " ".join(" ".join(list(body) or lines).split())
    cause = re.sub(r"^Error parsing (\w+: )?", "", cause)
    return re.sub(
        r"no type matching (.+) could be instantiated from \[(.*?)\]\..*", r"expected \1, not \2", cause
    )
