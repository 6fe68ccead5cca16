"""Gives a `TrainedEncoder`'s module each part of the observation under its own name."""

from typing import Any

from gymnasium import spaces
from torch import Tensor, nn

from voql_torch.errors import VOQLError
from voql_torch.spaces.layout import GRID_CODES
from voql_torch.spaces.leaves import Leaf
from voql_torch.spaces.observations import Path, SpaceEncoder, leaves, nest, outline


class NamedParts(nn.Module):
    """A trunk that cuts its one flat input into the observation's parts, and calls the module on those.

    That input begins with the numbers, and ends with the one-hot codes and then the pictures.
    """

    def __init__(self, module: nn.Module, space: spaces.Space[Any], encoder: SpaceEncoder) -> None:
        super().__init__()
        self.module, self.training, self.outline = module, module.training, outline(space)
        self.places: dict[Path, tuple[int, int, tuple[int, ...]]] = {}
        own, layout = dict(leaves(space)), encoder.layout
        numbers, others = 0, -sum(layout.categories) - sum(layout.sizes[2:])
        for path, leaf in encoder.parts:
            shape = _shape(own[path], leaf)
            if leaf.layout.low:
                self.places[path] = numbers, (numbers := numbers + len(leaf.layout.low)), shape
            else:
                size = sum(leaf.layout.categories) + sum(leaf.layout.sizes[2:])
                self.places[path] = others, (others := others + size), shape

    def forward(self, inputs: Tensor) -> Tensor:
        flat = inputs.flatten(1)
        parts = {
            path: flat[:, start : stop or None].unflatten(1, shape).contiguous()
            for path, (start, stop, shape) in self.places.items()
        }
        return call_module(self.module, nest(self.outline, parts))


def _shape(space: spaces.Space[Any], leaf: Leaf) -> tuple[int, ...]:
    if leaf.layout.pictures:
        return leaf.layout.pictures[0]
    if leaf.layout.code_grids:
        return (*(space.shape or ()), GRID_CODES)
    return (-1,) if leaf.layout.categories else space.shape or (-1,)


def call_module(module: nn.Module, given: Any) -> Tensor:
    """An encoder's output. If it fails, the error says what it was given."""
    try:
        output = module(given)
    except (RuntimeError, TypeError, ValueError, LookupError, AttributeError) as error:
        raise VOQLError(f"the encoder failed on its input, {_shapes(given)}: {error!r}") from error
    if not isinstance(output, Tensor):
        raise VOQLError(
            f"the encoder must return a tensor, not {type(output).__name__}: wrap it in a module that picks "
            "one, such as output.pooler_output"
        )
    return output


def _shapes(given: Any) -> str:
    if isinstance(given, dict):
        return "{" + ", ".join(f"{key!r}: {_shapes(part)}" for key, part in given.items()) + "}"
    if isinstance(given, tuple):
        return "(" + ", ".join(map(_shapes, given)) + ")"
    if isinstance(given, Tensor):
        return f"{str(given.dtype).removeprefix('torch.')}[{', '.join(['n', *map(str, given.shape[1:])])}]"
    return "a list of texts"
