"""Checks on what `VOQL` is given."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from voql_torch.bonus import BonusOracle
from voql_torch.errors import VOQLError
from voql_torch.features import LinearFeatures


@dataclass(frozen=True)
class Parts:
    """A user's own code. A checkpoint holds only the names."""

    trunk: nn.Module | None
    features: LinearFeatures | None
    oracle: BonusOracle | None

    def __post_init__(self) -> None:
        kinds: dict[str, tuple[Any, str]] = {
            "trunk": (nn.Module, "an nn.Module"),
            "features": (LinearFeatures, "LinearFeatures(phi)"),
            "oracle": (BonusOracle, "an object with the methods fit and width"),
        }
        for name, (kind, wanted) in kinds.items():
            part = getattr(self, name)
            if part is not None and (isinstance(part, type) or not isinstance(part, kind)):
                raise VOQLError(f"{name} must be {wanted}, not {part!r}")

    def names(self) -> dict[str, str]:
        names = {name: type(part).__name__ for name, part in vars(self).items() if part is not None}
        if self.features is not None and self.features.level_dependent:
            names["features"] += ", level-dependent"
        return names


def find_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
        # The factorisations need float64, which Apple's MPS lacks.
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise VOQLError(f"the device {name!r} is not available ({cause}): use 'cpu'") from error
    return device


def callbacks_of(given: Any) -> list[Callable[..., Any]]:
    callbacks = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    for callback in callbacks:
        if isinstance(callback, type) or not callable(callback):
            raise VOQLError(f"a callback must be a function of (agent, episode), not {callback!r}")
    return callbacks
