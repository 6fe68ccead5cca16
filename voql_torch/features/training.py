"""Gradient descent on the trunk."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from voql_torch.features.neural import NeuralFeatures

BATCH = 128


class Lesson(NamedTuple):
    """What the trunk's part of K heads should predict at P pairs."""

    observation: Tensor
    """(P,)."""
    block: Tensor
    """(P,): which of `readout`'s blocks, one for each action and level, reads the pair."""
    targets: Tensor
    """(P, K)."""
    readout: Tensor
    """(B, K, d): the heads' weights on the trunk's outputs."""


def train_trunk(
    features: NeuralFeatures, rows: Tensor, lesson: Lesson, steps: int, learning_rate: float
) -> float:
    """Adam on the heads' regression loss, with minibatches from torch's global generator.

    Returns the mean squared error of the last minibatch.
    """
    parameters: list[Tensor] = [p for p in features.trunk.parameters() if p.requires_grad]
    if not (parameters and steps):
        return 0.0
    means, squares = ([torch.zeros_like(p) for p in parameters] for _ in range(2))
    counts = [torch.zeros((), device=p.device) for p in parameters]
    for batch in torch.randint(len(lesson.block), (steps, BATCH), device="cpu").to(rows.device):
        distinct, places = lesson.observation[batch].unique(return_inverse=True)
        inputs = features.inputs(rows[distinct])
        features.trunk.train(len(distinct) > 1)  # Batch statistics need two rows.
        with torch.enable_grad():
            predicted = (lesson.readout[lesson.block[batch]] * features.learned(*inputs)[places, None]).sum(2)
            loss = (predicted - lesson.targets[batch]).square().mean()
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        # The functional form, since building an Optimizer imports torch's compiler, which takes seconds.
        adam(
            parameters,
            # The fused step needs each gradient laid out like its parameter.
            [torch.empty_like(p).copy_(g) for p, g in zip(parameters, gradients, strict=True)],
            means,
            squares,
            [],
            counts,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=learning_rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
    features.trunk.eval()
    return float(loss.detach())
