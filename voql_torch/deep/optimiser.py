"""One AdamW for the whole run, with its state kept by parameter name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw


@dataclass(frozen=True)
class Adam:
    beta1: float = 0.9
    """The decay of the gradient's running mean."""
    beta2: float = 0.999
    """The decay of the gradient's running mean square."""
    epsilon: float = 1e-8
    """Added to the root of the mean square."""
    weight_decay: float = 0.01
    """Decoupled from the gradient, and multiplied by the learning rate. Grids and goal tasks take somewhat
    more steps without it."""


ADAM = Adam()


class Moments(NamedTuple):
    """Adam's state for one parameter."""

    mean: Tensor
    square: Tensor
    steps: Tensor


class Optimiser:
    """It uses torch's functional form, since building an Optimizer imports the compiler, which takes seconds.

    Args:
        state: from `state`, and copied. A parameter that it does not name starts afresh.
    """

    def __init__(self, module: nn.Module, state: Mapping[str, Mapping[str, Tensor]] | None = None) -> None:
        self.parameters = trained_parameters(module)
        self.moments = {
            name: _moments_for(parameter, state.get(name) if state else None)
            for name, parameter in self.parameters.items()
        }

    def step(self, loss: Tensor, learning_rate: float) -> None:
        parameters = list(self.parameters.values())
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        means, squares, steps = map(list, zip(*self.moments.values(), strict=True))
        with torch.no_grad():
            adamw(
                parameters,
                list(map(_laid_out_like, parameters, gradients)),
                means,
                squares,
                [],
                steps,
                fused=True,
                amsgrad=False,
                beta1=ADAM.beta1,
                beta2=ADAM.beta2,
                lr=learning_rate,
                weight_decay=ADAM.weight_decay,
                eps=ADAM.epsilon,
                maximize=False,
            )

    def state(self) -> dict[str, dict[str, Any]]:
        return {name: moments._asdict() for name, moments in self.moments.items()}


def trained_parameters(module: nn.Module) -> dict[str, Tensor]:
    return {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}


@torch.no_grad()
def _moments_for(parameter: Tensor, saved: Mapping[str, Tensor] | None) -> Moments:
    if saved is None:
        return Moments(torch.zeros_like(parameter), torch.zeros_like(parameter), parameter.new_zeros(()))

    def copied(tensor: Tensor) -> Tensor:
        # Denormal numbers slow some processors.
        return torch.where(tensor.abs() > 1e-30, tensor, 0).to(parameter.device)

    mean, square = (_laid_out_like(parameter, copied(saved[name])) for name in ("mean", "square"))
    return Moments(mean, square, copied(saved["steps"]))


def _laid_out_like(parameter: Tensor, tensor: Tensor) -> Tensor:
    """The fused step reads raw memory, so gradients and moments need their parameter's strides."""
    return tensor if tensor.stride() == parameter.stride() else torch.empty_like(parameter).copy_(tensor)
