"""Weighted least squares in closed form, factorised once and solved for many targets."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

_RESOLUTION = 1e-12
"""The smallest share of a Gram matrix's diagonal that float64 still resolves to a few digits."""
_WELL_CONDITIONED = 1e-4
"""The least ratio of a factor's smallest pivot to its largest."""


def gram_factor(features: Tensor, weights: Tensor, ridge: float, gram: Tensor | None = None) -> Tensor:
    """L, (d, d) in float64, with L Lᵀ = Σ = ridge·I + Σ_i w_i φ_i φ_iᵀ. So ‖L⁻¹φ‖ = ‖φ‖_{Σ⁻¹}.

    Where rounding in the Gram matrix would swamp the ridge, L comes from a QR of the rows themselves.
    """
    gram = _gram(features, weights) if gram is None else gram
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    factor, failed = torch.linalg.cholesky_ex(torch.add(gram, identity, alpha=ridge))
    if not failed and (factor.diagonal().square() > 100 * _RESOLUTION * gram.diagonal()).all():
        return factor
    upper = torch.linalg.qr(torch.cat([_rows(features, weights), ridge**0.5 * identity]), mode="r").R
    return upper.T * upper.diagonal().sign()


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹ times `columns`, (d, n)."""
    return torch.linalg.solve_triangular(factor, columns.to(factor.dtype), upper=False)


def whitener(features: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """L⁻¹ as a matrix, for measuring many widths in one product."""
    return _as_matrix(gram_factor(features, weights, ridge))


def resolvable_ridge(diagonal: Tensor, ridge: float) -> Tensor:
    """The ridge for each entry of a Gram matrix's diagonal. A smaller one would fit rounding errors."""
    return (_RESOLUTION * diagonal).clamp(min=ridge)


def _rows(features: Tensor, weights: Tensor) -> Tensor:
    return features.double() * weights.double().sqrt()[:, None]


def _gram(features: Tensor, weights: Tensor) -> Tensor:
    rows = _rows(features, weights)
    return rows.T @ rows


def _as_matrix(factor: Tensor) -> Tensor:
    return whiten(factor, torch.eye(len(factor), dtype=factor.dtype, device=factor.device))


def _fitting_factor(gram: Tensor, ridge: float) -> Tensor:
    ridged = gram.clone()
    ridged.diagonal().add_(resolvable_ridge(gram.diagonal(), ridge))
    return torch.linalg.cholesky(ridged)


def _solver(features: Tensor, weights: Tensor, factor: Tensor) -> Tensor:
    """W Φ Σ⁻¹, (n, d): targets times this matrix are the fitted weights.

    It is stored column by column, which makes that product 2.5 times as fast once it outgrows the cache.
    """
    pivots = factor.diagonal()
    if len(features) > 3 * len(factor) and pivots.min() > _WELL_CONDITIONED * pivots.max():
        # Solving for d columns and multiplying is twice as fast as solving for n, and here as accurate.
        transposed = torch.cholesky_inverse(factor) @ features.double().T
        return transposed.mul_(weights).to(features.dtype).T
    rows = features.new_empty(features.shape[::-1], dtype=torch.float64).T
    torch.mul(features.detach(), weights.detach().double()[:, None], out=rows)
    torch.linalg.solve_triangular(factor.T, rows, upper=True, left=False, out=rows)
    torch.linalg.solve_triangular(factor, rows, upper=False, left=False, out=rows)
    return rows.to(features.dtype)


def weighted_least_squares(features: Tensor, targets: Tensor, weights: Tensor, ridge: float = 1.0) -> Tensor:
    """argmin_θ Σ_i w_i (⟨θ, φ_i⟩ − y_i)² + ridge·‖θ‖².

    Args:
        features: (n, d).
        targets: (n,), or (K, n) for K regressions at once.
        weights: (n,), the paper's 1/σ̄².

    Returns:
        (d,) or (K, d).
    """
    moments = (targets.double() * weights) @ features.double()
    factor = _fitting_factor(_gram(features, weights), ridge)
    solution = torch.cholesky_solve(torch.atleast_2d(moments).flatten(0, -2).T, factor)
    return solution.T.reshape(moments.shape).to(features.dtype)


@dataclass(frozen=True)
class Design:
    """The S states at which a level's heads are read, and the P distinct pairs on which they are fitted.

    A table has no dense features (d = 0), and a one-hot code for each pair in their place.
    """

    dense: Tensor
    """(S, d), with a block of weights for each action, or (S, A, d), with one block."""
    slots: Tensor
    """(S, A): each pair's index among the P, or −1 if it is not in the data."""
    state: Tensor
    """(P,)."""
    action: Tensor
    """(P,), in ascending order."""

    @cached_property
    def sizes(self) -> list[int]:
        """How many pairs each block of weights is fitted on."""
        if self.dense.ndim == 3:
            return [len(self.state)]
        return torch.bincount(self.action, minlength=self.slots.shape[1]).tolist()

    @cached_property
    def blocks(self) -> tuple[Tensor, ...]:
        """The dense features of the pairs, block by block. A pure table has none."""
        if not self.dense.shape[-1]:
            return ()
        rows = self.dense[self.state, self.action] if self.dense.ndim == 3 else self.dense[self.state]
        return rows.split(self.sizes)

    def predict(self, weight: Tensor) -> Tensor:
        """The dense part's values: (K, B, d) -> (K, A, S), in one matrix product."""
        return (weight.flatten(0, 1) @ self._columns).view(len(weight), *self.slots.shape[::-1])

    def at_pairs(self, values: Tensor) -> Tensor:
        """(K, A, S) -> (K, P)."""
        return values.flatten(1).index_select(1, self._pair_places)

    def spread(self, table: Tensor) -> Tensor:
        """(K, P) -> (K, A, S), with 0 for pairs that are not in the data."""
        return pad(table, (0, 1)).index_select(1, self._slot_places).view(len(table), *self.slots.shape[::-1])

    @cached_property
    def _columns(self) -> Tensor:
        rows = self.dense if self.dense.ndim == 2 else self.dense.transpose(0, 1).flatten(0, 1)
        return rows.T.contiguous()

    @cached_property
    def _pair_places(self) -> Tensor:
        return self.action * len(self.slots) + self.state

    @cached_property
    def _slot_places(self) -> Tensor:
        return self.slots.T.flatten() % (len(self.state) + 1)


class LeastSquares:
    """Ridge regression on a design. In a table, a pair's entry is `table_share` of its mean target.

    Args:
        action_scale: ρ. Action a's weights are √(1 − ρ²)·θ + ρ·θ_a, with one θ for all. Fitted apart
            (ρ = 1), the actions make different errors on what they have in common, and those errors
            can be larger than the differences that decide the policy.
    """

    def __init__(self, design: Design, weights: Tensor, ridge: float, action_scale: float = 1.0) -> None:
        self.design, self.weights, self.ridge = design, weights, ridge
        self.table_share = (weights / (weights + ridge)).to(design.dense.dtype)
        blocks = list(zip(design.blocks, weights.split(design.sizes), strict=False))
        self._grams = [_gram(rows, w) for rows, w in blocks]
        self._blocks = blocks
        self._sharing: Tensor | None = None
        shared = action_scale < 1 and len(blocks) > 1
        own_ridge = ridge / action_scale**2 if shared else ridge
        factors = [_fitting_factor(gram, own_ridge) for gram in self._grams]
        if shared:
            self._sharing = _sharing(factors, own_ridge, ridge / (1 - action_scale**2)).to(design.dense.dtype)
        self._own_factors = [] if shared else factors
        self._solvers = [_solver(rows, w, factor) for (rows, w), factor in zip(blocks, factors, strict=True)]

    @cached_property
    def factors(self) -> list[Tensor]:
        """Each block's L, as if it were fitted apart."""
        grams, self._grams = self._grams, []
        if self._own_factors and all(_RESOLUTION * float(gram.trace()) < self.ridge for gram in grams):
            return self._own_factors
        blocks = zip(self._blocks, grams, strict=True)
        return [gram_factor(rows, weights, self.ridge, gram) for (rows, weights), gram in blocks]

    @cached_property
    def whiteners(self) -> list[Tensor]:
        """Each block's L⁻¹, for measuring the widths of all blocks in one product."""
        return [_as_matrix(factor) for factor in self.factors]

    def solve(self, targets: Tensor) -> Tensor:
        """The dense weights: (K, P) -> (K, B, d)."""
        parts = targets.contiguous().split(self.design.sizes, 1)
        weight = torch.stack([part @ solver for part, solver in zip(parts, self._solvers, strict=True)], 1)
        if self._sharing is not None:
            weight.flatten(1).addmm_(weight.sum(1), self._sharing)
        return weight

    def dense_fit(self, weight: Tensor) -> Tensor:
        """The dense part's values at the pairs alone: (K, B, d) -> (K, P)."""
        return torch.cat([weight[:, b] @ rows.T for b, rows in enumerate(self.design.blocks)], 1)


def _sharing(factors: list[Tensor], own_ridge: float, shared_ridge: float) -> Tensor:
    """(d, B·d): takes the sum of the blocks' separate solutions to what the shared weights add to each.

    With C_a = own_ridge·Σ_a⁻¹, and u_a the separate solutions, eliminating the blocks leaves
    (shared_ridge/own_ridge·I + Σ_a (I − C_a))·θ = Σ_a u_a, and block a's weights are then u_a + C_a·θ.
    """
    carries = torch.stack([own_ridge * torch.cholesky_inverse(factor) for factor in factors])
    schur = -carries.sum(0)
    schur.diagonal().add_(shared_ridge / own_ridge + len(carries))
    return torch.linalg.solve(schur, carries.transpose(0, 1).flatten(1))
