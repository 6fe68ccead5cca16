"""Environments and their arguments as they are typed: FrozenLake-v1 map_name=8x8 is_slippery=False."""

import ast
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from voql_torch.errors import VOQLError
from voql_torch.runs.settings import RunSettings

_NAMED = {"true": True, "false": False, "inf": float("inf"), "-inf": -float("inf")}


def environments(base: RunSettings, words: Sequence[str]) -> list[RunSettings]:
    """`base` for each id, with the arguments that follow the id. With no id first, it is the file's."""
    found: list[RunSettings] = []
    for word in words:
        if "=" not in word:
            # A file's arguments are for its own environment, if it names one.
            found.append(replace(base, env=word, env_args=base.env_args if base.env in ("", word) else {}))
        else:
            key, text = assignment(word)
            settings = found.pop() if found else base
            found.append(replace(settings, env_args=settings.env_args | {key: value_of(text)}))
    found = found or [base]
    if not all(settings.env for settings in found):
        raise VOQLError("name an environment first, such as MountainCar-v0, or a --config file that has env")
    return found


def assignment(word: str) -> tuple[str, str]:
    key, equals, text = word.partition("=")
    if not (equals and re.fullmatch(r"[\w.-]+", key)):
        raise VOQLError(f"expected NAME=VALUE, not {word!r}")
    return key.replace("-", "_"), text


def value_of(text: str) -> Any:
    """A Python literal, TOML's true or false in any case, or else the text itself."""
    if text.lower() in _NAMED:
        return _NAMED[text.lower()]
    try:
        return _literal(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, TypeError):
        return text


def values_of(text: str) -> list[Any]:
    """Splits at the commas outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [value_of(part.strip()) for part in parts]


def _literal(node: ast.expr) -> Any:
    """As `ast.literal_eval`, but a bare word in a list is a string, since the shell takes quotes away."""
    if isinstance(node, ast.List | ast.Tuple):
        return [_literal(item) for item in node.elts]
    if isinstance(node, ast.Name):
        return _NAMED.get(node.id.lower(), node.id)
    return ast.literal_eval(node)
