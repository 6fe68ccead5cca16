"""Argument checks whose messages name the argument and its range."""

import math
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray


def check_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` as an int if it is an integer in [low, high]."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    allowed = f">= {low}" if high is None else f"in [{low}, {high}]"
    raise ValueError(f"{name} must be an integer {allowed}, got {value!r}")


def check_real(name: str, value: object, low: float, high: float | None = None) -> float:
    """Return `value` as a float if it is a finite number in [low, high]."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number and (high is None or number <= high):
            return number
    allowed = f">= {low}" if high is None else f"in [{low}, {high}]"
    raise ValueError(f"{name} must be a finite number {allowed}, got {value!r}")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse a `value` that is not one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_vector(name: str, value: Any, size: int) -> NDArray[np.float64]:
    """Return `value` as an array if it holds `size` finite numbers."""
    with suppress(TypeError, ValueError):
        vector = np.asarray(value, np.float64)
        if vector.shape == (size,) and np.isfinite(vector).all():
            return vector
    raise ValueError(f"{name} must be {size} finite numbers, got {value!r}")
