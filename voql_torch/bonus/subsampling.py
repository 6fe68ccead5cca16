"""Algorithm 2: online sensitivity subsampling with weights."""

import torch
from torch import Tensor

from voql_torch.bonus.protocol import checked_weights
from voql_torch.bonus.sensitivity import LinearSensitivity, Sensitivity
from voql_torch.errors import VOQLError

_BLOCK = 1024
_LOOKAHEAD = 16


class SubsamplingBonus:
    """Keeps each arriving sample with a probability that follows its sensitivity, and measures the width
    on those kept. Sample i always meets the same random draw, so a fit on more data extends the subsample.

    Args:
        sensitivity: the function class. The default is linear in the features, or a table.
        oversampling: the paper's C·log(TN/δ).
        inflation: multiplies the width. The paper's guarantee takes 10.

    Attributes:
        kept: for each sample in the subsample, its position in the data and its number of copies.
    """

    def __init__(
        self,
        sensitivity: Sensitivity | None = None,
        oversampling: float = 2.0,
        inflation: float = 1.0,
        seed: int = 0,
    ) -> None:
        if not (oversampling > 0 and inflation > 0):
            raise VOQLError(
                f"oversampling and inflation must be positive, not {oversampling} and {inflation}"
            )
        self.sensitivity = LinearSensitivity() if sensitivity is None else sensitivity
        self.oversampling, self.inflation, self.seed = oversampling, inflation, seed
        self.kept: dict[int, int] = {}
        self._seen: tuple[Tensor, Tensor, float] | None = None

    def fit(self, features: Tensor, weights: Tensor | None = None, ridge: float = 1.0) -> None:
        features, weights = features.detach(), checked_weights(features, weights, ridge)
        position = self._already_seen(features, weights, ridge)
        if not position:
            self.sensitivity.reset(features, ridge)
            self.kept = {}
        draws, lookahead = self._draws(len(features)).to(weights), _LOOKAHEAD
        while position < len(features):
            # Scores change only when a sample is kept, so those up to the next one are taken together.
            ahead = slice(position, position + lookahead)
            score = (weights[ahead] * self.sensitivity.squared_width(features[ahead])).clamp(max=1)
            copies = (1 / (self.oversampling * score).clamp(max=1)).floor()  # 1/p, an integer
            chosen = (draws[ahead] * copies < 1).nonzero()
            if not len(chosen):
                position, lookahead = position + lookahead, 2 * lookahead
                continue
            first = int(chosen[0])
            position, lookahead = position + first, min(2 * first + 2, _LOOKAHEAD)
            self.kept[position] = int(copies[first])
            self.sensitivity.add(features[position], self.kept[position] * float(weights[position]))
            position += 1
        self._seen = features.clone(), weights.clone(), ridge

    def width(self, features: Tensor) -> Tensor:
        if self._seen is None:
            raise RuntimeError("call fit before width; features with no rows give the prior")
        return self.inflation * self.sensitivity.squared_width(features).sqrt()

    def _already_seen(self, features: Tensor, weights: Tensor, ridge: float) -> int:
        """The length of the last fit's data if this data continues it, and otherwise 0."""
        if self._seen is None:
            return 0
        old_features, old_weights, old_ridge = self._seen
        n = len(old_features)
        same = ridge == old_ridge and old_features.dtype == features.dtype and n > 0
        if not (same and torch.equal(old_features, features[:n]) and torch.equal(old_weights, weights[:n])):
            return 0
        return 0 if features.ndim == 1 and features.max() > old_features.max() else n

    def _draws(self, count: int) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed)
        return torch.cat([torch.rand(_BLOCK, generator=generator) for _ in range(count // _BLOCK + 1)])[
            :count
        ]
