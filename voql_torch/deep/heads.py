"""The least-squares correction: a regression of the trained trunk's TD errors on its last layer."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.data.replay import SAMPLING
from voql_torch.data.store import Array


@dataclass(frozen=True)
class HeadFit:
    fewest_sequences: int = 16
    """The heads are fitted on this many sequences,"""
    decisions_per_sequence: int = 8
    """and one more for every this many decisions in the replay,"""
    most_sequences: int = 256
    """up to this many."""
    iterations: int = 12
    """Steps of conjugate gradients. Stopping early regularises the fit, as a ridge does."""
    recent_episodes: int = 100
    """The value beyond the time limit, which the logs leave out, is measured on this many episodes."""

    def sequences(self, decisions: int) -> int:
        return min(self.most_sequences, self.fewest_sequences + decisions // self.decisions_per_sequence)


HEAD_FIT = HeadFit()


class Correction(NamedTuple):
    """What the heads add to the trunk."""

    weight: Tensor
    """(3, K, d + 1), to add to the trunk's readout: for the value with the weights 1/σ̄², for the value
    without, and for its deviation."""
    error: float
    """How far the values may be from the true ones."""
    value_at_truncation: float
    """How much of a first state's value lies beyond the time limit, in the environment's units."""
    losses: Tensor
    """(3,): the mean squared error that each fit leaves."""

    @staticmethod
    def none(readout: Tensor) -> "Correction":
        return Correction(torch.zeros_like(readout), 0.0, 0.0, readout.new_zeros(len(readout)))

    def state(self) -> dict[str, Any]:
        return {
            "weight": self.weight,
            "error": self.error,
            "tail": self.value_at_truncation,
            "losses": self.losses,
        }

    @staticmethod
    def restored(state: dict[str, Any]) -> "Correction":
        return Correction(state["weight"], state["error"], state["tail"], state["losses"])


class Residuals(NamedTuple):
    """The trunk's errors on n decisions."""

    hidden: Tensor
    """Its last layer, (n, d)."""
    basis: Tensor
    """ψ of the action taken, (n, K)."""
    value: Array
    """The Q-value's target, less its estimate."""
    moment: Array
    """The same for its deviation."""
    weight: Array
    """The importance weight."""
    sigma: Array
    rows: Array
    """In the replay."""


class _Regression(NamedTuple):
    """The three regressions of `Correction.weight`, on the features ψ(a) ⊗ φ(x)."""

    dense: Tensor
    basis: Tensor
    targets: Tensor
    weights: Tensor

    def take(self, rows: Tensor) -> "_Regression":
        return _Regression(*(column[rows] for column in self))


def fit_residuals(residuals: Residuals, units: int, stretches: float) -> tuple[Tensor, float, Tensor]:
    """`Correction`'s weight, error and losses.

    Args:
        units: how many of the last layer's units the heads read.
        stretches: how many consecutive λ-returns make up a value. Each adds an error of its own.
    """
    device, hidden = residuals.hidden.device, residuals.hidden[:, :units]
    centre = hidden.mean(0)
    errors = np.column_stack([residuals.value, residuals.value, residuals.moment])
    weights = np.repeat(residuals.weight[:, None], 3, 1)
    weights[:, 0] *= residuals.sigma**-2.0
    regression = _Regression(
        dense=pad(hidden - centre, (0, 1), value=1.0),
        basis=residuals.basis,
        targets=torch.as_tensor(errors, device=device).float(),
        weights=torch.as_tensor(weights / weights.mean(0), device=device).float(),
    )
    # Neighbouring rows share their targets, so they stay in one half.
    odd = torch.as_tensor(residuals.rows // SAMPLING.sequence_length % 2 == 1, device=device)
    fit = _cross_fitted(regression.take(odd), regression.take(~odd))
    fitted = _fitted(fit, regression.dense, regression.basis)

    _, unweighted_fit, _ = fitted.T
    _, importance, _ = regression.weights.T
    error = float((importance * unweighted_fit**2).mean().sqrt()) * stretches**0.5
    # The median leaves out the noise of high-variance samples, which is no error of the values.
    error += float(np.median(np.abs(residuals.value)))

    slopes, intercept = fit[..., :-1], fit[..., -1:]
    unread = residuals.hidden.shape[1] - len(centre)
    weight = torch.cat([pad(slopes, (0, unread)), intercept - slopes @ centre[:, None]], 2)
    return weight, error, (regression.targets - fitted).square().mean(0)


def _cross_fitted(first: _Regression, second: _Regression) -> Tensor:
    """Fits each half of the data, and scales the result by how well it predicts the other half's errors.

    So the correction is 0 where the trunk's errors are noise, and complete where they are systematic.
    """
    first_fit, second_fit = conjugate_gradients(*first), conjugate_gradients(*second)
    agreement = size = first_fit.new_zeros(len(first_fit))
    for fit, other in ((first_fit, second), (second_fit, first)):
        guess = _fitted(fit, other.dense, other.basis)
        agreement = agreement + (other.weights * guess * other.targets).sum(0)
        size = size + (other.weights * guess**2).sum(0)
    share = (agreement / size.clamp(min=1e-30)).clamp(0, 1)
    return (first_fit + second_fit) / 2 * share[:, None, None]


def conjugate_gradients(dense: Tensor, basis: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """J weighted regressions on the features ψ(a) ⊗ φ(x), which are never built: (J, K, d).

    Args:
        dense, basis: φ, (n, d), and ψ, (n, K).
        targets, weights: (n, J).
    """

    def moments(values: Tensor) -> Tensor:
        spread = (weights * values)[:, :, None] * basis[:, None]
        return (spread.flatten(1).T @ dense).unflatten(0, spread.shape[1:])

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum((1, 2), keepdim=True).clamp(min=1e-30)

    direction = residual = moments(targets)
    solution, size = torch.zeros_like(residual), dot(residual, residual)
    for _ in range(HEAD_FIT.iterations):
        image = moments(_fitted(direction, dense, basis)) + direction
        step = size / dot(direction, image)
        solution, residual = solution + step * direction, residual - step * image
        size, last = dot(residual, residual), size
        direction = residual + size / last * direction
    return solution


def _fitted(weight: Tensor, dense: Tensor, basis: Tensor) -> Tensor:
    return ((dense @ weight.flatten(0, 1).T).unflatten(1, weight.shape[:2]) * basis[:, None]).sum(2)
