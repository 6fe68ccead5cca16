"""Checks on what `VOQL` is given."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from voql_torch.bonus import BonusOracle
from voql_torch.errors import VOQLError
from voql_torch.features import LinearFeatures
from voql_torch.spaces.own_encoders import FrozenEncoder, OwnEncoder, TrainedEncoder


@dataclass(frozen=True)
class Parts:
    """A user's own code. A checkpoint holds only the names."""

    trunk: nn.Module | None
    features: LinearFeatures | None
    oracle: BonusOracle | None
    encoder: OwnEncoder | None = None

    def __post_init__(self) -> None:
        kinds: dict[str, tuple[Any, str]] = {
            "trunk": (nn.Module, "an nn.Module"),
            "features": (LinearFeatures, "LinearFeatures(phi)"),
            "oracle": (BonusOracle, "an object with the methods fit and width"),
            "encoder": (TrainedEncoder | FrozenEncoder, "TrainedEncoder(module) or FrozenEncoder(module)"),
        }
        for name, (kind, wanted) in kinds.items():
            part = getattr(self, name)
            if part is not None and (isinstance(part, type) or not isinstance(part, kind)):
                raise VOQLError(f"{name} must be {wanted}, not {part!r}")
        if self.trunk is not None and isinstance(self.encoder, TrainedEncoder):
            raise VOQLError("a TrainedEncoder and a trunk are both the network's first stage: give only one")

    @property
    def has_first_stage(self) -> bool:
        """Whether the user's module takes the place of the network's own."""
        return self.trunk is not None or isinstance(self.encoder, TrainedEncoder)

    def names(self) -> dict[str, str]:
        names = {name: type(part).__name__ for name, part in vars(self).items() if part is not None}
        if self.features is not None and self.features.level_dependent:
            names["features"] += ", level-dependent"
        if self.encoder is not None:
            names["encoder"] = self.encoder.describe()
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
