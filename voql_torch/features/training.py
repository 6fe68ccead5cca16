"""Gradient descent on the trunk, with one AdamW for the whole run."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from voql_torch.features.inputs import Parts
from voql_torch.features.trunks import Trunk

BATCH = 128
WEIGHT_DECAY = 0.01
RECALL_DECAY = 0.2
"""Extra weight decay on the weights that read the history, so that they keep only what helps often."""

Moments = list[list[Tensor]]
"""Adam's means, squares and step counts, each with an entry for every trained parameter."""


class Lesson(NamedTuple):
    """What the trunk should estimate for n decisions."""

    parts: Parts
    history: Tensor
    action: Tensor
    targets: Tensor
    """(n, 3), in the order of `Output`."""
    weights: Tensor
    """(n, 3)."""


def _trained(trunk: Trunk) -> list[Tensor]:
    return [parameter for parameter in trunk.parameters() if parameter.requires_grad]


def new_moments(trunk: Trunk) -> Moments:
    parameters = _trained(trunk)
    means, squares = ([torch.zeros_like(p) for p in parameters] for _ in range(2))
    return [means, squares, [p.new_zeros(()) for p in parameters]]


def descend(trunk: Trunk, moments: Moments, lesson: Lesson, batches: Tensor, learning_rate: float) -> Tensor:
    """One step on the weighted squared error for each row of `batches`, which index the lesson.

    Changes `trunk` and `moments` in place, and returns the last loss.
    """
    parameters, (means, squares, counts) = _trained(trunk), moments
    actions = lesson.action[:, None, None].expand(-1, lesson.targets.shape[1], 1)
    trunk.train()
    for batch in batches:
        with torch.enable_grad():
            estimates = trunk(lesson.parts.take(batch), lesson.history[batch])[1].gather(2, actions[batch])
            loss = ((estimates[..., 0] - lesson.targets[batch]).square() * lesson.weights[batch]).mean()
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        # The functional form, since building an Optimizer imports torch's compiler, which takes seconds.
        adamw(
            parameters,
            # The fused step needs each gradient laid out like its parameter.
            [
                g if g.stride() == p.stride() else torch.empty_like(p).copy_(g)
                for p, g in zip(parameters, gradients, strict=True)
            ],
            means,
            squares,
            [],
            counts,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=learning_rate,
            weight_decay=WEIGHT_DECAY,
            eps=1e-8,
            maximize=False,
        )
        trunk.recall.detach().mul_(1 - learning_rate * RECALL_DECAY)
    trunk.eval()
    return loss.detach()
