"""The width as the spread of an ensemble with randomised priors and perturbed data."""

import torch
from torch import Tensor

from voql_torch.bonus.protocol import checked_weights, look_up, totals_by_index
from voql_torch.core.fitted import Fitted
from voql_torch.core.regression import gram_factor, resolvable_ridge, whiten, width_dtype
from voql_torch.errors import VOQLError


class EnsembleBonus(Fitted):
    """Member m is g_m(φ) = ⟨θ_m, φ⟩ + ⟨ω_m, relu(U_m φ)⟩/√hidden, with a random layer U_m of its own.

    It minimises Σ_i w_i (g(φ_i) − y_i − noise_i)² + ridge·‖(θ, ω) − prior‖², where noise_i ~ N(0, 1/w_i) and
    prior ~ N(0, I/ridge) are its own draws. The width is the members' spread.

    Given the real targets y, the members also disagree wherever those are not linear in φ, since each bends
    to them with other units. The elliptical width never sees a target, and misses that doubt. Without
    targets y is 0, and with `hidden` = 0 the width tends to the elliptical one as the members grow. A table
    already holds every function, so it has no hidden layer and its width does not depend on y.
    """

    layer: Tensor
    linear: Tensor
    output: Tensor

    def __init__(self, members: int = 16, hidden: int = 8, seed: int = 0) -> None:
        super().__init__()
        if members < 1 or hidden < 0:
            raise VOQLError(f"need members ≥ 1 and hidden ≥ 0, not {members} and {hidden}")
        self.members, self.hidden, self.seed = members, hidden, seed
        self.has_targets = False
        for name in ("layer", "linear", "output"):
            self.register_buffer(name, torch.empty(0))

    def fit(
        self,
        features: Tensor,
        weights: Tensor | None = None,
        ridge: float = 1.0,
        targets: Tensor | None = None,
    ) -> None:
        weights = checked_weights(features, weights, ridge)
        if targets is not None and (targets.shape != weights.shape or not targets.isfinite().all()):
            raise VOQLError(f"{len(weights)} samples need as many finite targets, not {tuple(targets.shape)}")
        generator = torch.Generator().manual_seed(self.seed)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator).to(weights)

        root = weights.sqrt()[:, None]
        self.has_targets = targets is not None and features.ndim == 2
        if features.ndim == 1:
            noise = totals_by_index(features, root * normal(len(root), self.members))
            precision = ridge + totals_by_index(features, weights)[:, None]
            self.linear = (noise + ridge**0.5 * normal(*noise.shape)) / precision
            return

        features, size = features.detach().to(width_dtype(features.detach(), ridge)), features.shape[1]
        self.layer = normal(size, self.members * self.hidden).to(features.dtype)
        linear_prior, output_prior = normal(size, self.members), normal(self.members, self.hidden)
        noise = normal(len(root), self.members)
        if targets is not None:
            noise += root * targets.detach()[:, None]
        rows, units = root * features, root[:, None] * self._units(features)

        # The members share the linear block of their normal equations, so it is eliminated once.
        factor = gram_factor(features, weights, ridge)
        cross = whiten(factor, rows.T @ units.flatten(1)).unflatten(1, units.shape[1:])
        right = whiten(factor, rows.T @ noise + ridge**0.5 * linear_prior)
        schur = torch.einsum("nmi,nmj->mij", units, units) - torch.einsum("dmi,dmj->mij", cross, cross)
        schur.diagonal(dim1=1, dim2=2).add_(resolvable_ridge(units.square().sum(0), ridge))
        rest = torch.einsum("nmi,nm->mi", units, noise) - torch.einsum("dmi,dm->mi", cross, right)
        output = torch.linalg.solve(schur, (rest + ridge**0.5 * output_prior)[..., None])[..., 0]
        linear = torch.linalg.solve_triangular(factor.T, right - (cross * output).sum(2), upper=True)
        self.linear, self.output = linear.to(features.dtype), output.to(features.dtype)

    def forward(self, features: Tensor) -> Tensor:
        """Every member's value, (n, members), in one batched pass."""
        if not self.linear.numel():
            raise RuntimeError("call fit before width; features with no rows give the prior")
        if features.ndim == 1:
            return look_up(self.linear, features)
        rows = features.to(self.linear.dtype)
        return (rows @ self.linear + (self._units(rows) * self.output).sum(2)).to(features.dtype)

    def width(self, features: Tensor) -> Tensor:
        values = self(features)
        if self.has_targets:
            return (
                torch.linalg.vector_norm(values - values.mean(1, keepdim=True), dim=1)
                / max(1, self.members - 1) ** 0.5
            )
        return torch.linalg.vector_norm(values, dim=1) / self.members**0.5

    def _units(self, features: Tensor) -> Tensor:
        units = (features @ self.layer).relu_() / max(1, self.hidden) ** 0.5
        return units.view(len(features), self.members, self.hidden)
