"""Readers of the scripts' arguments. argparse names the one that raises ValueError."""

import ast
from typing import Any


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise ValueError
    return number


def setting(text: str) -> tuple[str, Any]:
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def seed_list(text: str) -> list[int]:
    """As in "4", "0-2" or "0-2,7"."""
    seeds: set[int] = set()
    for part in text.split(","):
        first, last = part.split("-") if "-" in part else (part, part)
        if int(first) > int(last):
            raise ValueError
        seeds.update(range(int(first), int(last) + 1))
    return sorted(seeds)
