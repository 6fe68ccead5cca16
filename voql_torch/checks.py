"""Turns settings as people give them into their declared types, or says what is wrong."""

import difflib
import math
import operator
from collections.abc import Collection, Iterable, Mapping, Set
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from voql_torch.errors import VOQLError


@dataclass(frozen=True)
class Range:
    """Goes in `Annotated`. Infinity is allowed only where it is a closed end."""

    low: float = -math.inf
    high: float = math.inf
    ends: str = "[)"

    def __contains__(self, value: float) -> bool:
        above = value >= self.low if self.ends[0] == "[" else value > self.low
        return above and (value <= self.high if self.ends[1] == "]" else value < self.high)

    def __str__(self) -> str:
        return f"{self.ends[0]}{self.low:,}, {self.high:,}{self.ends[1]}"


Count = Annotated[int, Range(0)]
PositiveInt = Annotated[int, Range(1)]
Finite = Annotated[float, Range(ends="()")]
NonNegative = Annotated[float, Range(0)]
Positive = Annotated[float, Range(0, ends="()")]
Share = Annotated[float, Range(0, 1, "[]")]


def coerce(name: str, value: Any, kind: Any) -> Any:
    """`value` as the type `kind`. Takes numpy scalars, and numbers written as 1e5 or "100_000"."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (inner,) = (argument for argument in arguments if argument is not NoneType)
        return None if value is None else coerce(name, value, inner)
    if origin is Annotated:
        value = coerce(name, value, arguments[0])
        for limits in arguments[1:]:
            if isinstance(limits, Range) and value not in limits:
                raise VOQLError(f"{name} must be in {limits}, not {value}")
        return value
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if origin is tuple:
        ordered = isinstance(value, Iterable) and not isinstance(value, str | bytes | Set | Mapping)
        if not ordered or len(items := list(value)) != len(arguments):
            raise VOQLError(f"{name} must be {len(arguments)} numbers, not {value!r}")
        return tuple(coerce(name, item, inner) for item, inner in zip(items, arguments, strict=True))
    if origin is Literal:
        for choice in arguments:
            if isinstance(value, str) and _folded(value) == _folded(choice):
                return choice
        raise VOQLError(f"{name} must be one of {', '.join(arguments)}, not {value!r}")
    if kind in (int, float):
        return _number(name, value, whole=kind is int)
    if not isinstance(value, kind):
        raise VOQLError(
            f"{name} must be {'true or false' if kind is bool else 'a ' + kind.__name__}, not {value!r}"
        )
    return value


def _folded(choice: str) -> str:
    return choice.strip().casefold().replace("-", "_")


def _number(name: str, value: Any, whole: bool) -> float:
    try:
        if isinstance(value, bool):
            raise TypeError
        if not whole:
            return float(value)
        if isinstance(value, str):
            value = int(value) if value.replace("_", "").isdigit() else float(value)
        return int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except (TypeError, ValueError, OverflowError):
        raise VOQLError(f"{name} must be a {'whole ' if whole else ''}number, not {value!r}") from None


def check_keys(given: Iterable[str], known: Collection[str], what: str = "setting") -> None:
    """Refuses an unknown key, naming the nearest known one."""
    for key in given:
        if key not in known:
            nearest = difflib.get_close_matches(str(key), known, n=1, cutoff=0.4)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
            raise VOQLError(f"unknown {what} {key!r}: {hint}")
