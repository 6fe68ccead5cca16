"""The exploration rule."""

from typing import TypeVar

from torch import Tensor

Value = TypeVar("Value", float, Tensor)


def should_switch(
    optimistic: Value, over_optimistic: Value, threshold: float, switched: bool | Tensor = False
) -> bool | Tensor:
    """Whether to be greedy on f_2 in place of f_1: from the first state with f_1(x) < f_2(x) − u_t onward.

    Args:
        optimistic: f_1(x) = max_a f_1(x, a), a number or a batch.
        over_optimistic: f_2(x), likewise.
        threshold: u_t.
        switched: this function's result at the episode's previous step.
    """
    return (optimistic < over_optimistic - threshold) | switched
