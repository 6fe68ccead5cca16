"""A bonus oracle is any object with `fit` and `width`. This one counts visits to hashed features."""

import torch
from torch import Tensor

from voql_torch import VOQL, evaluate


class HashedCounts:
    """The width is 1/√(ridge + the total weight of the samples in the same bucket)."""

    def __init__(self, bits: int = 12) -> None:
        self.bits = bits

    def fit(self, features: Tensor, weights: Tensor, ridge: float) -> None:
        self.totals = weights.new_full((2**self.bits,), ridge).index_add(0, self._bucket(features), weights)

    def width(self, features: Tensor) -> Tensor:
        return self.totals[self._bucket(features)].rsqrt()

    def _bucket(self, features: Tensor) -> Tensor:
        if features.ndim == 1:  # A table gives each pair's index, and −1 for a new pair.
            return features % 2**self.bits
        # The same planes at each call, since `fit` must depend on its arguments alone.
        planes = torch.randn(features.shape[1], self.bits, generator=torch.Generator().manual_seed(0))
        signs = features @ planes.to(features) > 0
        return (signs * 2 ** torch.arange(self.bits, device=features.device)).sum(1)


agent = VOQL("voql/DeepSea-v0", seed=0, oracle=HashedCounts()).learn(1000)
result = evaluate(agent, "voql/DeepSea-v0", episodes=2)
print(f"mean return: {result.mean:.2f}")
