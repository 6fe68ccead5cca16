"""Algorithm 2: online sensitivity subsampling with weights."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from voql_torch.bonus.base import Kind, Oracle, checked_weights, draws, kind_of
from voql_torch.bonus.sensitivity import LinearSensitivity, Sensitivity
from voql_torch.errors import VOQLError

_LOOKAHEAD = 16
"""The sensitivities of about this many samples are worked out together."""


class SubsamplingBonus(Oracle):
    """Keeps each arriving sample with a probability that follows its sensitivity, and measures the width
    on those kept. Sample i always meets the same random draw, so a fit on more data extends the subsample.

    Args:
        sensitivity: the function class. The default is linear in the features, or a table.
        oversampling: the paper's C·log(TN/δ).
        inflation: multiplies the width. The paper's guarantee takes 10.

    The state is the subsample. Loading it, or moving it to a device, adds it to the `sensitivity` afresh.
    """

    points: Tensor
    weights: Tensor
    positions: Tensor
    copies: Tensor
    """Of each sample that was kept: its features, weight, place in the data, and number of copies."""

    def __init__(
        self,
        sensitivity: Sensitivity | None = None,
        oversampling: float = 2.0,
        inflation: float = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not (oversampling > 0 and inflation > 0):
            raise VOQLError(
                f"oversampling and inflation must be positive, not {oversampling} and {inflation}"
            )
        self.sensitivity = LinearSensitivity() if sensitivity is None else sensitivity
        self.oversampling, self.inflation, self.seed = oversampling, inflation, int(seed)
        self._ridge: float | None = None
        self._samples, self._highest_index = 0, -1
        self._last_fit: tuple[Tensor, Tensor] | None = None
        for name in ("points", "weights", "positions", "copies"):
            self.register_buffer(name, torch.empty(0))

    @property
    def kept(self) -> dict[int, int]:
        """For each sample in the subsample, its position in the data and its number of copies."""
        return dict(zip(self.positions.tolist(), map(int, self.copies.tolist()), strict=True))

    def fit(self, features: Tensor, weights: Tensor | None = None, ridge: float = 1.0) -> None:
        """Replaces the data by these samples: features (n, d) or a table's indices (n,)."""
        weights = checked_weights(features, weights, ridge)
        features = features.detach()
        if not self._continues_last_fit(features, weights, ridge):
            self._reset_sensitivity(features, ridge)
            self._ridge, self._samples = ridge, 0
            self.points = features.new_empty(0, *features.shape[1:])
            self.weights, self.copies = weights.new_empty(0), weights.new_empty(0)
            self.positions = weights.new_empty(0, dtype=torch.long)
        self._add(features[self._samples :], weights[self._samples :])
        self._last_fit = features.clone(), weights.clone()

    def update(self, features: Tensor, weights: Tensor | None = None) -> None:
        """Adds samples, with the result of a fit on all of them. Before any fit, the ridge is 1."""
        if self._kind() is None:
            self.fit(features, weights)
            return
        weights = checked_weights(features, weights)
        self._check_kind(features)
        self._add(features.detach(), weights)

    def get_extra_state(self) -> Tensor:
        numbers = self.oversampling, self.inflation, self._ridge or 0, self.seed % 2**32, self._samples
        return torch.tensor(numbers, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.oversampling, self.inflation, ridge, seed, samples = state.tolist()
        self._ridge, self.seed, self._samples = ridge or None, int(seed), int(samples)
        self._rebuild(self.points)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = self.points.device
        super()._apply(fn, recurse)
        if self.points.device != device and not self.points.is_meta:
            self._rebuild(self.points)
        return self

    def _kind(self) -> Kind | None:
        return None if self._ridge is None else kind_of(self.points)

    def _width(self, features: Tensor) -> Tensor:
        return self.inflation * self.sensitivity.squared_width(features).sqrt()

    def _add(self, features: Tensor, weights: Tensor) -> None:
        self._last_fit = None
        if features.ndim == 1 and len(features) and features.max() > self._highest_index:
            # Twice the room, so that a growing table is seldom rebuilt.
            self._rebuild(torch.cat([self.points, features, 2 * features.max()[None]]))
        uniform = draws(torch.rand, self.seed, self._samples, len(features)).to(weights)
        kept: dict[int, float] = {}
        position, lookahead = 0, _LOOKAHEAD
        while position < len(features):
            # Scores change only when a sample is kept, so those up to the next one are taken together.
            ahead = slice(position, position + lookahead)
            score = (weights[ahead] * self.sensitivity.squared_width(features[ahead])).clamp(max=1)
            copies = (1 / (self.oversampling * score).clamp(max=1)).floor()  # 1/p, an integer
            chosen = (uniform[ahead] * copies < 1).nonzero()
            if not len(chosen):
                position, lookahead = position + lookahead, 2 * lookahead
                continue
            first = int(chosen[0])
            position, lookahead = position + first, min(2 * first + 2, _LOOKAHEAD)
            kept[position] = float(copies[first])
            self.sensitivity.add(features[position], kept[position] * float(weights[position]))
            position += 1
        if kept:
            rows = self.positions.new_tensor(list(kept))
            self.points = torch.cat([self.points, features[rows]])
            self.weights = torch.cat([self.weights, weights[rows]])
            self.positions = torch.cat([self.positions, self._samples + rows])
            self.copies = torch.cat([self.copies, weights.new_tensor(list(kept.values()))])
        self._samples += len(features)

    def _reset_sensitivity(self, points: Tensor, ridge: float) -> None:
        self.sensitivity.reset(points, ridge)
        self._highest_index = int(points.max()) if points.ndim == 1 and len(points) else -1

    def _rebuild(self, points: Tensor) -> None:
        """Empties the sensitivity's set, with room for these points, and adds the subsample again."""
        self._last_fit = None
        if self._ridge is not None:
            self._reset_sensitivity(points, self._ridge)
            for point, weight in zip(self.points, (self.copies * self.weights).tolist(), strict=True):
                self.sensitivity.add(point, weight)

    def _continues_last_fit(self, features: Tensor, weights: Tensor, ridge: float) -> bool:
        """Whether this data begins with all that the oracle has seen, so that only the rest need be added."""
        if self._last_fit is None or ridge != self._ridge or not self._samples:
            return False
        old_features, old_weights = self._last_fit
        if (old_features.dtype, old_features.device) != (features.dtype, features.device):
            return False
        seen = self._samples
        return torch.equal(old_features, features[:seen]) and torch.equal(old_weights, weights[:seen])
