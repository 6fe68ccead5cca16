"""First weights, drawn from the run's own generator."""

import torch
from torch import Generator, nn


def random_weight(generator: Generator, fan_in: int, *shape: int) -> nn.Parameter:
    """With the variance of torch's own linear layers."""
    return nn.Parameter(torch.randn(shape, generator=generator) / (3 * max(1, fan_in)) ** 0.5)
