"""Checks on what `VOQL` and `VOQL.load` are given."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import torch
from torch import nn

from voql_torch.bonus import BonusOracle
from voql_torch.errors import VOQLError
from voql_torch.features import LinearFeatures
from voql_torch.spaces.registry import make_env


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

    def check_against(self, saved: dict[str, str], path: object) -> None:
        given = self.names()
        if missing := [f"{name}=… ({kind})" for name, kind in saved.items() if name not in given]:
            raise VOQLError(
                f"{path} was trained with parts of your own, which it cannot hold: pass {' and '.join(missing)} to VOQL.load"
            )
        if extra := [name for name in given if name not in saved]:
            raise VOQLError(f"{path} was trained without your own {' and '.join(extra)}: leave that out")
        if given.get("features") != saved.get("features"):
            raise VOQLError(f"{path} was trained with {saved['features']}, and these are {given['features']}")


def find_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
        # The factorisations need float64, which Apple's MPS lacks.
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise VOQLError(f"the device {name!r} is not available ({cause}): use 'cpu'") from error
    return device


def rebuild_env(recipe: dict[str, Any] | None, path: object) -> gym.Env[Any, Any]:
    """Only from the registry: an id with a module in front would import what the file names."""
    if recipe is None or ":" in recipe["id"]:
        raise VOQLError(f"{path} cannot rebuild its environment: pass env=… to VOQL.load")
    try:
        return make_env(recipe["id"], **recipe["kwargs"])
    except VOQLError as error:
        raise VOQLError(
            f"{path} cannot rebuild its environment ({error}): import its package, or pass env=…"
        ) from error
