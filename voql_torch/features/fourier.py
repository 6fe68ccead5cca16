"""Random Fourier features of the sketch. They are never trained, so a new state always looks new."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import normalize


@dataclass(frozen=True)
class Fitting:
    """How the bandwidth and the projection follow the data."""

    neighbours: float = 3.3
    """The bandwidth is at most this many times the usual distance to the nearest observation."""
    iterations: int = 2
    """Steps of subspace iteration at each fit, from the last basis."""
    shift: float = 1e-3
    """Each step keeps this much of the basis, and so the directions that have no data yet."""


FITTING = Fitting()


class Fourier(nn.Module):
    """Two sets of features of length 1: fitted ones for LSVI, and fixed ones for the intrinsic reward.

    LSVI's are the principal components, on the data, of several times as many sinusoids: nearly as accurate
    as all of those, at no cost to the regression.
    """

    frequencies: Tensor
    phases: Tensor
    bandwidth: Tensor
    projection: Tensor
    sharp: Tensor
    sharp_phases: Tensor

    def __init__(self, inputs: int, features: int, waves: int, sharp: int, generator: Generator) -> None:
        super().__init__()
        pairs = waves // 2
        # A cosine is a shifted sine.
        self.register_buffer("frequencies", _frequencies(inputs, pairs, generator).repeat(1, 2))
        self.register_buffer("phases", torch.tensor([0, torch.pi / 2]).repeat_interleave(pairs))
        self.register_buffer("bandwidth", torch.ones(()))
        self.register_buffer("projection", torch.eye(2 * pairs, features))
        self.register_buffer("sharp", _frequencies(inputs, sharp, generator))
        self.register_buffer("sharp_phases", 2 * torch.pi * torch.rand(sharp, generator=generator))

    def fit(self, sketches: Tensor, bandwidth: float) -> None:
        """Sets the bandwidth and the projection from a sample of distinct observations.

        The bandwidth is `bandwidth` times the usual distance between them, or less where they lie on few
        dimensions: the features can then resolve as many observations as they have frequencies.
        """
        few = spaced(sketches, max(1, len(self.phases) // 2))
        distances = torch.cdist(few, few).square()
        usual = distances.mean().sqrt()
        nearest = distances.fill_diagonal_(torch.inf).amin(1).mean().sqrt()
        length = bandwidth * torch.minimum(usual, FITTING.neighbours * nearest)
        self.bandwidth = torch.where(length > 0, length, 1.0)
        waves, basis = self._waves(sketches), self.projection
        for _ in range(FITTING.iterations):
            basis = torch.linalg.qr(torch.addmm(basis, waves.T, waves @ basis, beta=FITTING.shift)).Q
        self.projection = basis.contiguous()

    def forward(self, sketches: Tensor) -> Tensor:
        return normalize(self._waves(sketches) @ self.projection, dim=1, eps=1e-6)

    def for_novelty(self, sketches: Tensor) -> Tensor:
        return (
            torch.addmm(self.sharp_phases, sketches, self.sharp).sin_() * (2 / len(self.sharp_phases)) ** 0.5
        )

    def _waves(self, sketches: Tensor) -> Tensor:
        return torch.addmm(self.phases, sketches / self.bandwidth, self.frequencies).sin_()


def spaced(rows: Tensor, most: int) -> Tensor:
    """At most this many rows, evenly spaced."""
    return rows[torch.linspace(0, len(rows) - 1, min(len(rows), most), device=rows.device).long()]


def _frequencies(inputs: int, count: int, generator: Generator) -> Tensor:
    """Gaussian frequencies, spread evenly by a Sobol sequence."""
    if not count:
        return torch.zeros(inputs, 0)
    seed = int(torch.randint(2**31, (), generator=generator))
    even = torch.quasirandom.SobolEngine(inputs, scramble=True, seed=seed).draw(count)
    return torch.special.ndtri(even.clamp(1e-4, 1 - 1e-4)).T.contiguous()
