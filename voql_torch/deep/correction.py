"""The heads on a trained trunk: least squares, on its last layer, of what it still gets wrong."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.config import Config
from voql_torch.data.replay import BLOCK
from voql_torch.data.thresholds import RECENT
from voql_torch.deep.novelty import SAMPLE
from voql_torch.deep.targets import Sampler
from voql_torch.deep.trainer import trunk_sigma
from voql_torch.features.trunks import Output

ITERATIONS = 12
"""Of conjugate gradients. Stopping there leaves the directions with little data at 0, as a ridge would."""


class Correction(NamedTuple):
    weight: Tensor
    """(3, K, d + 1), to add to the trunk's readout: for the value with the weights 1/σ̄², for the value
    without, and for its error."""
    error: float
    """How far the values may be from the true ones."""
    tail: float
    """How much of a first state's value lies beyond the time limit, in the environment's units."""
    losses: Tensor
    """(3,): the mean squared error that each fit leaves."""


def correct(config: Config, sampler: Sampler, rng: np.random.Generator) -> Correction:
    """Each half of the data is fitted apart, and counts as far as it predicts the other half's errors.

    So the heads change nothing where the trunk's errors are noise, and all of them where they are not.
    """
    blocks, features = (
        sampler.draw(min(SAMPLE // BLOCK, len(sampler.replay) // 8 + BLOCK), rng),
        sampler.features,
    )
    errors = (blocks.targets - blocks.estimates)[:, [Output.VALUE, Output.VALUE, Output.ERROR]]
    weights = np.repeat(blocks.weights[:, None], 3, 1)
    weights[:, 0] *= trunk_sigma(config, sampler.replay, blocks.estimates) ** -2.0
    # Neighbouring rows share their targets, so they stay in one half.
    odd = blocks.rows // BLOCK % 2 == 1
    hidden = blocks.hidden[:, : features.outputs]
    centre = hidden.mean(0)
    # Demonstrations say nothing of the actions that they left untried, so then only V is corrected.
    basis = (
        pad(blocks.basis[:, :1], (0, blocks.basis.shape[1] - 1))
        if blocks.demonstrated.any()
        else blocks.basis
    )
    columns = [pad(hidden - centre, (0, 1), value=1.0), basis]
    columns += [sampler.tensor(array).float() for array in (errors, weights / weights.mean(0))]
    halves = [[column[sampler.tensor(rows)] for column in columns] for rows in (odd, ~odd)]
    fits = [conjugate_gradients(*half) for half in halves]

    agreement = size = hidden.new_zeros(3)
    for fit, (dense, basis, target, weight) in zip(fits, halves[::-1], strict=True):
        guess = _fitted(fit, dense, basis)
        agreement, size = agreement + (weight * guess * target).sum(0), size + (weight * guess**2).sum(0)
    share = (agreement / size.clamp(min=1e-30)).clamp(0, 1)
    fit = (fits[0] + fits[1]) / 2 * share[:, None, None]
    fitted = _fitted(fit, *columns[:2])
    # An error of the λ-return is made again after each stretch that the return covers.
    stretches = (1 - sampler.discount * sampler.trace) * sampler.units.ahead / sampler.replay.hold
    error = float((columns[3][:, 1] * fitted[:, 1] ** 2).mean().sqrt()) * stretches**0.5
    # The median leaves out loud noise, which is no error of the values.
    error += float(np.median(np.abs(errors[:, 0])))
    slopes = pad(fit[..., :-1], (0, blocks.hidden.shape[1] - len(centre)))
    weight = torch.cat([slopes, fit[..., -1:] - fit[..., :-1] @ centre[:, None]], 2)
    return Correction(weight * config.heads, error, _tail(sampler), (columns[2] - fitted).square().mean(0))


def _tail(sampler: Sampler) -> float:
    """The mean, over recent episodes, of the discounted value that was left when the time limit cut them."""
    replay, features, units = sampler.replay, sampler.features, sampler.units
    last = replay.episodes.last[-RECENT:]
    if not len(last):
        return 0.0
    rows = sampler.tensor(replay.store.observations["row"][replay.next_observation[last]])
    history = sampler.tensor(replay.histories(replay.step[last])).float() if sampler.remembers else None
    coefficients = features.trunk.read(features.trunk(features.inputs(rows), history))
    left = (
        sampler.state_values(coefficients, replay.next_mask[last])[:, 0].astype(float) * units.span
        + units.offset
    )
    discount = sampler.discount ** ((replay.level[last] + replay.length[last]) / replay.hold)
    return float(np.mean(~replay.terminated[last] * discount * left))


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
    for _ in range(ITERATIONS):
        image = moments(_fitted(direction, dense, basis)) + direction
        step = size / dot(direction, image)
        solution, residual = solution + step * direction, residual - step * image
        size, last = dot(residual, residual), size
        direction = residual + size / last * direction
    return solution


def _fitted(weight: Tensor, dense: Tensor, basis: Tensor) -> Tensor:
    return ((dense @ weight.flatten(0, 1).T).unflatten(1, weight.shape[:2]) * basis[:, None]).sum(2)
