"""What subsampling needs to know of a function class."""

from typing import Protocol

import torch
from torch import Tensor

from voql_torch.bonus.base import look_up
from voql_torch.errors import VOQLError


class Sensitivity(Protocol):
    """Tracks a weighted set Z. A point's sensitivity is min(1, its weight × `squared_width`)."""

    def reset(self, points: Tensor, ridge: float) -> None:
        """Empties Z. `points` are those that may be added: they give the shape and the device."""

    def add(self, point: Tensor, weight: float) -> None:
        """Adds one point to Z."""

    def squared_width(self, points: Tensor) -> Tensor:
        """sup over f, f′ of (f(z) − f′(z))²/(‖f − f′‖²_Z + β²), for each point."""


class LinearSensitivity:
    """Exact for linear, last-layer and tabular classes.

    Over ‖θ − θ′‖ ≤ 2B the supremum is φᵀ(ridge·I + Σ_Z w φφᵀ)⁻¹φ, with ridge = β²/(4B²). That is ‖Wφ‖²
    for a square root W, which Potter's update keeps accurate where updating the inverse would cancel.
    """

    def reset(self, points: Tensor, ridge: float) -> None:
        if points.ndim == 1:
            size = int(points.max()) + 2 if len(points) else 1
            self._totals = torch.full((size,), ridge, dtype=torch.float64, device=points.device)
        else:
            self._root = torch.eye(points.shape[1], dtype=torch.float64, device=points.device) / ridge**0.5

    def add(self, point: Tensor, weight: float) -> None:
        if point.ndim == 0:
            self._totals[point] += weight
            return
        whitened = self._root @ point.double()
        growth = 1 + weight * float(whitened @ whitened)
        self._root.addr_(whitened, whitened @ self._root, alpha=-weight / (growth + growth**0.5))

    def squared_width(self, points: Tensor) -> Tensor:
        if points.ndim == 1:
            return 1 / look_up(self._totals, points)
        return (points.double() @ self._root.T).square().sum(1)


class FiniteSensitivity:
    """Exact for a finite class, by going through every pair of functions.

    A point is the row of all N functions' values at it, so `points` is (n, N). `ridge` is β².

    Args:
        cap: the paper's T(H + 1)²/α², beyond which ‖f − f′‖²_Z stops counting.
    """

    def __init__(self, cap: float = float("inf")) -> None:
        self.cap = cap

    def reset(self, points: Tensor, ridge: float) -> None:
        if points.ndim != 2:
            raise VOQLError(
                "a finite class needs each point as a row of function values, not a table's index"
            )
        self._ridge = ridge
        self._distances = points.new_zeros(points.shape[1], points.shape[1], dtype=torch.float64)

    def add(self, point: Tensor, weight: float) -> None:
        self._distances += weight * (point[:, None].double() - point) ** 2

    def squared_width(self, points: Tensor) -> Tensor:
        differences = (points[:, :, None].double() - points[:, None]) ** 2
        return (differences / (self._distances.clamp(max=self.cap) + self._ridge)).amax((1, 2))
