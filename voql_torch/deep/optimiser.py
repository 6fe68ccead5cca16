"""Gradient descent on the trunk, with one AdamW for the whole run."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from voql_torch.data.thresholds import CLEARLY
from voql_torch.features.inputs import Parts
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.trunks import Output, Trunk

WEIGHT_DECAY = 0.01
MARGIN = 0.15
"""A finite choice that a good demonstration did not make is held clearly below the one that it made. A real
component's margin grows to this at half its range from there."""

Moments = list[list[Tensor]]
"""Adam's means, squares and step counts, each with an entry for every trained parameter."""


class Examples(NamedTuple):
    """What the trunk should estimate for n decisions."""

    parts: Parts
    history: Tensor | None
    basis: Tensor
    """(n, K): ψ of the action taken."""
    targets: Tensor
    """(n, 3), in the order of `Output`."""
    weights: Tensor
    """(n, 3)."""
    action: Tensor
    """(n, P)."""
    demonstrated: Tensor | None
    """(n,): which decisions are those of a good demonstration, if any are."""


def _trained(trunk: Trunk) -> list[Tensor]:
    return [parameter for parameter in trunk.parameters() if parameter.requires_grad]


def new_moments(trunk: Trunk) -> Moments:
    parameters = _trained(trunk)
    means, squares = ([torch.zeros_like(p) for p in parameters] for _ in range(2))
    return [means, squares, [p.new_zeros(()) for p in parameters]]


def loss_of(features: NeuralFeatures, examples: Examples, batch: Tensor) -> Tensor:
    """The weighted squared error, and the pessimism about what demonstrations left untried."""
    history = None if examples.history is None else examples.history[batch]
    coefficients = features.trunk.read(features.trunk(examples.parts.take(batch), history))
    estimates = (coefficients * examples.basis[batch, None]).sum(2)
    loss = ((estimates - examples.targets[batch]).square() * examples.weights[batch]).mean()
    if examples.demonstrated is None:
        return loss
    shown = examples.demonstrated[batch]
    return loss + pessimism(features, coefficients[shown, Output.VALUE], examples.action[batch][shown]) / len(
        batch
    )


def pessimism(features: NeuralFeatures, coefficients: Tensor, actions: Tensor) -> Tensor:
    """Good episodes alone say nothing against the choices that they never made.

    So, like f_−2, the value of such a choice is kept below that of the one made, by a margin that grows with
    the distance between them. This is the sum of the squared excesses.
    """
    values, finite = features.action_values(coefficients), len(features.action_values.places)
    distance = (features.action_values.codes - actions[..., None]).abs()
    taken = values.gather(2, distance.argmin(2, keepdim=True))
    margins = values.new_tensor([CLEARLY] * finite + [MARGIN] * (values.shape[1] - finite))
    excess = (values + margins[:, None] * distance.clamp(max=1) - taken).relu().square()
    return (excess[:, :finite].sum() + excess[:, finite:].amax(2).sum()) / values.shape[1]


def descend(
    features: NeuralFeatures,
    moments: Moments,
    examples: Examples,
    batches: Tensor,
    learning_rate: float,
    recall_decay: float = 0.0,
) -> Tensor:
    """One step for each row of `batches`, which index the examples.

    Changes the trunk and `moments` in place, and returns the last loss. `recall_decay` is extra weight decay
    on the weights that read the history.
    """
    trunk = features.trunk
    parameters, (means, squares, counts) = _trained(trunk), moments
    trunk.train()
    for batch in batches:
        with torch.enable_grad():
            loss = loss_of(features, examples, batch)
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        # The functional form, since building an Optimizer imports torch's compiler, which takes seconds.
        adamw(
            parameters,
            [laid_out_like(p, g) for p, g in zip(parameters, gradients, strict=True)],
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
        trunk.recall.detach().mul_(1 - learning_rate * recall_decay)
    trunk.eval()
    return loss.detach()


def laid_out_like(parameter: Tensor, tensor: Tensor) -> Tensor:
    """The fused step reads raw memory, so gradients and moments need their parameter's strides."""
    return tensor if tensor.stride() == parameter.stride() else torch.empty_like(parameter).copy_(tensor)


def copied_moments(trunk: Trunk, moments: Moments) -> Moments:
    """A copy to train on, without the denormal numbers that slow some processors."""
    *averages, counts = ([t * (t.abs() > 1e-30) for t in part] for part in moments)
    return [*(list(map(laid_out_like, _trained(trunk), part)) for part in averages), counts]
