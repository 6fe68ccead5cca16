"""The loss of `VOQLHeads` on a batch of transitions."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from voql_torch.errors import VOQLError
from voql_torch.nn.heads import Output, VOQLHeads
from voql_torch.nn.weighting import (
    VARIANCE,
    Regression,
    Variance,
    loss_weights,
    weighted_losses,
    with_deviation_target,
)


@dataclass(frozen=True)
class IntrinsicValue:
    discount: float = 0.95
    """The discount of the intrinsic reward, which is independent of the task's."""
    policy_weight: float = 0.05
    """The intrinsic value N is that of the policy that is greedy on Q + this × N."""

    def reward(self, width: Tensor, mean_width: float) -> Tensor:
        """The intrinsic reward for reaching a state of this width. At the mean width, N is 1."""
        return (1 - self.discount) * (width / max(mean_width, 1e-12)).square()


INTRINSIC = IntrinsicValue()
RUNNING_MEAN_STEP = 0.05
"""Each batch has this share in the running means that set the sizes of the bonuses."""


class Transitions(NamedTuple):
    """A batch of n. A shape is (n,) unless it is given."""

    outputs: Tensor
    """The heads at the states, (n, 3, A), with gradients."""
    actions: Tensor
    rewards: Tensor
    next_outputs: Tensor
    """The heads at the next states, (n, 3, A), usually those of a target network."""
    terminated: Tensor
    widths: Tensor
    """An oracle's width at the next states, or at the pairs."""
    next_masks: Tensor | None = None
    """(n, A): which actions the next states allow."""
    weights: Tensor | None = None
    """Importance weights."""


def next_values(value: Tensor, intrinsic: Tensor, allowed: Tensor | None) -> tuple[Tensor, Tensor]:
    """The highest allowed Q-value, and N of the action that N's policy takes: (…, A) -> (…)."""
    if allowed is not None:
        value = value.masked_fill(~allowed, -torch.inf)
    curious = torch.add(value, intrinsic, alpha=INTRINSIC.policy_weight).max(-1, keepdim=True).indices
    return value.amax(-1), intrinsic.gather(-1, curious).squeeze(-1)


def voql_loss(
    heads: VOQLHeads, batch: Transitions, discount: float = 0.99, variance: Variance | None = None
) -> tuple[Tensor, dict[str, float]]:
    """The variance-weighted loss on one-step targets, and its metrics.

    Heads in training mode also take up the batch's noise and width, which set the sizes of their bonuses.
    """
    batch = _checked(batch, heads, discount)
    estimates = batch.outputs[torch.arange(len(batch.actions)), :, batch.actions]
    with torch.no_grad():
        following = batch.next_outputs[:, Output.VALUE], batch.next_outputs[:, Output.INTRINSIC]
        next_value, next_intrinsic = next_values(*following, batch.next_masks)
        value = batch.rewards + discount * next_value.masked_fill(batch.terminated, 0)
        intrinsic = INTRINSIC.reward(batch.widths, float(batch.widths.mean()))
        intrinsic += INTRINSIC.discount * next_intrinsic.clamp(min=0).masked_fill(batch.terminated, 0)
        targets = with_deviation_target(estimates, value, intrinsic)

        errors, sigma = targets - estimates, (variance or VARIANCE).sigma(estimates, heads.bonuses())
        weights = loss_weights(errors, sigma)
        if batch.weights is not None:
            weights *= batch.weights[:, None]
        noise = errors[:, Output.VALUE].square().mean().sqrt()
        if heads.training:
            heads.noise.lerp_(noise.to(heads.noise), RUNNING_MEAN_STEP)
            heads.width.lerp_(batch.widths.mean().to(heads.width), RUNNING_MEAN_STEP)

    losses = weighted_losses(estimates, Regression(targets, weights))
    metrics = {name: float(loss.detach()) for name, loss in losses.items()}
    metrics |= {"td_error": float(noise), "sigma": float(sigma.mean())}
    metrics["weight_spread"] = float((sigma.max() / sigma.min()) ** 2)
    return torch.stack(list(losses.values())).sum(), metrics


def _checked(batch: Transitions, heads: VOQLHeads, discount: float) -> Transitions:
    """With each part in the dtype that it is used in."""
    if not 0 <= discount <= 1:
        raise VOQLError(f"discount must lie between 0 and 1, not {discount!r}")
    given = {name: part for name, part in batch._asdict().items() if part is not None}
    for name, part in given.items():
        if not isinstance(part, Tensor):
            raise VOQLError(f"{name} must be a tensor, not {type(part).__name__}: use torch.as_tensor")
    if not (n := len(batch.outputs)):
        raise VOQLError("the batch is empty")
    outputs = n, len(Output), heads.actions
    shapes = {"outputs": outputs, "next_outputs": outputs, "next_masks": (n, heads.actions)}
    for name, part in given.items():
        if part.shape != (shape := shapes.get(name, (n,))):
            raise VOQLError(f"{name} must have the shape {shape}, not {tuple(part.shape)}")
        if not part.isfinite().all():
            raise VOQLError(f"{name} must be finite, but holds NaN or infinity")
    actions, terminated = batch.actions, batch.terminated.bool()
    if actions.is_floating_point() or not 0 <= actions.min() <= actions.max() < heads.actions:
        raise VOQLError(f"actions must be integers from 0 to {heads.actions - 1}")
    masks = None if batch.next_masks is None else batch.next_masks.bool()
    if masks is not None and not (masks.any(1) | terminated).all():
        raise VOQLError("next_masks allows no action at a state that has not terminated")
    return batch._replace(
        actions=actions.long(),
        rewards=batch.rewards.to(batch.outputs.dtype),
        terminated=terminated,
        widths=batch.widths.to(batch.outputs.dtype),
        next_masks=masks,
    )
