"""The width as the spread of an ensemble with randomised priors and perturbed data."""

from typing import Any

import torch
from torch import Tensor

from voql_torch.bonus.base import (
    Kind,
    Oracle,
    checked_weights,
    derived_seed,
    draws,
    kind_of,
    lengthened,
    look_up,
    one_for_each,
    totals_by_index,
)
from voql_torch.bonus.factor import with_samples
from voql_torch.core.regression import gram_factor, resolvable_ridge, whiten
from voql_torch.errors import VOQLError

_WEIGHTS = ("layer", "linear", "output")
_STATISTICS = ("factor", "cross_gram", "unit_gram", "linear_moment", "unit_moment")


class EnsembleBonus(Oracle):
    """Member m is g_m(φ) = ⟨θ_m, φ⟩ + ⟨ω_m, relu(U_m φ)⟩/√hidden, with a random layer U_m of its own.

    It minimises Σ_i w_i (g(φ_i) − y_i − noise_i)² + ridge·‖(θ, ω) − prior‖², where noise_i ~ N(0, 1/w_i) and
    prior ~ N(0, I/ridge) are its own draws. The width is the members' spread.

    Given the real targets y, the members also disagree wherever those are not linear in φ, since each fits
    them with other units. The elliptical width never sees a target, and misses that uncertainty. Without
    targets y is 0, and with `hidden` = 0 the width tends to the elliptical one as the members grow. A table
    already holds every function, so it has no hidden layer and its width does not depend on y.
    """

    layer: Tensor
    linear: Tensor
    output: Tensor
    """U, θ and ω of all the members."""
    factor: Tensor
    """The Cholesky factor of the features' Gram matrix or, for a table, its diagonal."""
    cross_gram: Tensor
    unit_gram: Tensor
    """The other blocks of each member's Gram matrix: of the features with its units, and of those alone."""
    linear_moment: Tensor
    unit_moment: Tensor
    """The right-hand sides of the normal equations, with the noise and the prior."""

    def __init__(self, members: int = 16, hidden: int = 8, seed: int = 0) -> None:
        super().__init__()
        if members < 1 or hidden < 0:
            raise VOQLError(f"need members ≥ 1 and hidden ≥ 0, not {members} and {hidden}")
        self.members, self.hidden, self.seed = members, hidden, int(seed)
        self.has_targets, self._ridge, self._samples = False, 1.0, 0
        for name in _WEIGHTS + _STATISTICS:
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    def fit(
        self,
        features: Tensor,
        weights: Tensor | None = None,
        ridge: float = 1.0,
        targets: Tensor | None = None,
    ) -> None:
        """Replaces the data by these samples: features (n, d) or a table's indices (n,)."""
        weights = checked_weights(features, weights, ridge)
        targets = None if targets is None else one_for_each(features, targets, "targets")
        self.has_targets, self._ridge, self._samples = False, ridge, 0
        if kind_of(features) == "table":
            for name in _WEIGHTS + _STATISTICS:
                setattr(self, name, weights.new_empty(0))
            self.factor = weights.new_full((1,), ridge**0.5)
            self.linear_moment = weights.new_zeros(1, self.members)
            self._add_to_table(features, weights)
        else:
            self._draw_priors(features.shape[1], weights)
            self.factor = gram_factor(features.detach(), weights, ridge)
            self._add_rows(features, weights, targets)

    def update(self, features: Tensor, weights: Tensor | None = None, targets: Tensor | None = None) -> None:
        """Adds samples, with the result of a fit on all of them. Before any fit, the ridge is 1."""
        if self._kind() is None:
            self.fit(features, weights, targets=targets)
            return
        if not self.factor.numel():
            raise VOQLError("this ensemble's state was saved by version 0.2, without its data: fit it again")
        weights = checked_weights(features, weights)
        targets = None if targets is None else one_for_each(features, targets, "targets")
        self._check_kind(features)
        if not len(features):
            return
        if kind_of(features) == "table":
            self._add_to_table(features, weights)
            return
        if self._samples and self.has_targets != (targets is not None):
            earlier = "had" if self.has_targets else "had no"
            raise VOQLError(f"the earlier samples {earlier} targets: give them for all samples or for none")
        self.factor = with_samples(self.factor, features, weights)
        self._add_rows(features, weights, targets)

    def forward(self, features: Tensor) -> Tensor:
        """Every member's value, (..., members), in one batched pass."""
        return self._at_each(self._values, features)

    def get_extra_state(self) -> Tensor:
        numbers = self.members, self.hidden, self.seed % 2**32, self.has_targets, self._samples, self._ridge
        return torch.tensor(numbers, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        *whole, self._ridge = state.tolist()
        self.members, self.hidden, self.seed, has_targets, self._samples = map(int, whole)
        self.has_targets = bool(has_targets)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Version 0.2 saved only the weights, which give widths but take no update."""
        if prefix + "linear" in state_dict and prefix + "factor" not in state_dict:
            state_dict.update({prefix + name: torch.empty(0) for name in _STATISTICS})
            state_dict[prefix + "_extra_state"] = self.get_extra_state()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        for name in _WEIGHTS + _STATISTICS:
            setattr(self, name, getattr(self, name).double())

    def _kind(self) -> Kind | None:
        if not self.linear.numel():
            return None
        return "table" if self.layer.ndim == 1 else len(self.layer)

    def _values(self, features: Tensor) -> Tensor:
        if features.ndim == 1:
            return look_up(self.linear, features)
        rows = features.double()
        return rows @ self.linear + (self._units(rows) * self.output).sum(2)

    def _width(self, features: Tensor) -> Tensor:
        values, freedom = self._values(features), self.members
        if self.has_targets:
            values, freedom = values - values.mean(1, keepdim=True), max(1, self.members - 1)
        return torch.linalg.vector_norm(values, dim=1) / freedom**0.5

    def _draw_priors(self, size: int, like: Tensor) -> None:
        generator = torch.Generator().manual_seed(self.seed)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator).to(like)

        self.layer = normal(size, self.members * self.hidden)
        self.linear_moment = self._ridge**0.5 * normal(size, self.members)
        self.unit_moment = self._ridge**0.5 * normal(self.members, self.hidden)
        self.cross_gram = like.new_zeros(size, self.members, self.hidden)
        self.unit_gram = like.new_zeros(self.members, self.hidden, self.hidden)

    def _next_noise(self, weights: Tensor) -> Tensor:
        """A standard normal draw for each member and each of the next samples, (n, members)."""
        start, self._samples = self._samples, self._samples + len(weights)
        return draws(torch.randn, derived_seed(self.seed, 1), start, len(weights), self.members).to(weights)

    def _add_to_table(self, indices: Tensor, weights: Tensor) -> None:
        totals = totals_by_index(indices, weights, len(self.factor))
        rows, precision = len(totals), lengthened(self.factor, len(totals)).square() + totals
        noise = totals_by_index(indices, weights.sqrt()[:, None] * self._next_noise(weights), rows)
        self.factor, self.linear_moment = precision.sqrt(), lengthened(self.linear_moment, rows) + noise
        # The first draw goes to the last row, which stands for all other indices.
        prior = draws(torch.randn, ~self.seed, 0, rows, self.members).roll(-1, 0).to(weights)
        self.linear = (self.linear_moment + self._ridge**0.5 * prior) / precision[:, None]

    def _add_rows(self, features: Tensor, weights: Tensor, targets: Tensor | None) -> None:
        """`factor` must already hold these samples."""
        features, root = features.detach().double(), weights.sqrt()[:, None]
        noise, self.has_targets = self._next_noise(weights), targets is not None
        if targets is not None:
            noise += root * targets[:, None]
        rows, units = root * features, root[:, None] * self._units(features)
        self.cross_gram = self.cross_gram + (rows.T @ units.flatten(1)).unflatten(1, units.shape[1:])
        self.unit_gram = self.unit_gram + torch.einsum("nmi,nmj->mij", units, units)
        self.linear_moment = self.linear_moment + rows.T @ noise
        self.unit_moment = self.unit_moment + torch.einsum("nmi,nm->mi", units, noise)
        self._solve()

    def _solve(self) -> None:
        """The members share the linear block of their normal equations, so it is eliminated once."""
        cross = whiten(self.factor, self.cross_gram.flatten(1)).reshape(self.cross_gram.shape)
        right = whiten(self.factor, self.linear_moment)
        schur = self.unit_gram - torch.einsum("dmi,dmj->mij", cross, cross)
        ridge = resolvable_ridge(self.unit_gram.diagonal(dim1=1, dim2=2), self._ridge)
        schur.diagonal(dim1=1, dim2=2).add_(ridge)
        rest = self.unit_moment - torch.einsum("dmi,dm->mi", cross, right)
        self.output = torch.linalg.solve(schur, rest[..., None])[..., 0]
        self.linear = torch.linalg.solve_triangular(
            self.factor.T, right - (cross * self.output).sum(2), upper=True
        )

    def _units(self, features: Tensor) -> Tensor:
        units = (features @ self.layer).relu_() / max(1, self.hidden) ** 0.5
        return units.view(len(features), self.members, self.hidden)
