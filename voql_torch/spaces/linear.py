"""A user's feature map φ(x, a)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LinearFeatures:
    """The class of functions ⟨θ, φ(x, a)⟩.

    Args:
        phi: maps (observation, action), as the environment has them, to d numbers. The default radii and
            the paper's both assume ‖φ‖ ≤ 1.
        level_dependent: `phi` takes the level, from 0, as a third argument. Levels are then not pooled.
    """

    phi: Callable[..., Any]
    level_dependent: bool = False
