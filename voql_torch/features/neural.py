"""Neural features: a trained trunk beside fixed random Fourier features."""

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d, normalize

from voql_torch.features.inputs import Inputs
from voql_torch.features.layout import Layout
from voql_torch.features.trunks import Trunk, UserTrunk

_THUMBNAIL = 16
_DISTANCE_SAMPLE = 256
_NEIGHBOURS = 4.5
_EVEN_DIMENSIONS = 32


class NeuralFeatures(nn.Module):
    """φ(x), of length at most 1: the trunk's normalised output, and random Fourier features of the inputs.

    The Fourier features are never trained, so a new state looks new even where the trunk has collapsed.
    """

    frequencies: Tensor
    phases: Tensor
    bandwidth: Tensor

    def __init__(self, layout: Layout, fourier: int, outputs: int, trunk: nn.Module | None) -> None:
        super().__init__()
        self.inputs = Inputs(layout, compact=trunk is None)
        self.trunk = Trunk(self.inputs.size, layout, outputs) if trunk is None else UserTrunk(trunk)
        pixels = sum(c * min(h, _THUMBNAIL) * min(w, _THUMBNAIL) for c, h, w in layout.pictures)
        pairs = (fourier + 1) // 2
        frequencies = _frequencies(pixels + self.inputs.size, pairs)
        # A cosine is a shifted sine.
        self.register_buffer("frequencies", frequencies.repeat(1, 2))
        self.register_buffer("phases", torch.tensor([0, torch.pi / 2]).repeat_interleave(pairs))
        self.register_buffer("bandwidth", torch.ones(()))
        self.trunk_length = 0.5**0.5 if pairs else 1.0
        self.wave_height = ((1 - self.trunk_length**2) / max(1, pairs)) ** 0.5
        self.eval()

    def fit(self, rows: Tensor, bandwidth: float) -> None:
        """Rescales the inputs and sets the bandwidth, from the distinct observations so far.

        It is `bandwidth` times the usual distance between them, or less where they lie on few dimensions:
        a few hundred features can then resolve what a few hundred observations can.
        """
        self.inputs.fit(rows)
        spaced = torch.linspace(0, len(rows) - 1, min(len(rows), _DISTANCE_SAMPLE), device=rows.device)
        sample = _flatten(*self.inputs(rows[spaced.long()]))
        distances = torch.cdist(sample, sample).square()
        usual = distances.mean().sqrt()
        nearest = distances.fill_diagonal_(torch.inf).amin(1).mean().sqrt()
        length = bandwidth * torch.minimum(usual, _NEIGHBOURS * nearest)
        self.bandwidth = torch.where(length > 0, length, 1.0)

    def learned(self, vector: Tensor, pictures: list[Tensor]) -> Tensor:
        """The trunk's part of φ."""
        return self.trunk_length * normalize(self.trunk(vector, pictures), dim=1, eps=1e-6)

    def forward(self, rows: Tensor) -> Tensor:
        vector, pictures = self.inputs(rows)
        flat = _flatten(vector, pictures) / self.bandwidth
        waves = (
            torch.addmm(self.phases, flat, self.frequencies[: flat.shape[1]]).sin_().mul_(self.wave_height)
        )
        return torch.cat([self.learned(vector, pictures), waves], 1)


def _flatten(vector: Tensor, pictures: list[Tensor]) -> Tensor:
    if not pictures:
        return vector
    small = [
        adaptive_avg_pool2d(p, (min(p.shape[2], _THUMBNAIL), min(p.shape[3], _THUMBNAIL))) for p in pictures
    ]
    return torch.cat([*[picture.flatten(1) for picture in small], vector], 1)


def _frequencies(inputs: int, count: int) -> Tensor:
    """Gaussian frequencies, spread evenly by a Sobol sequence, at a half to twice the bandwidth."""
    frequencies = torch.randn(inputs, count)
    if count:
        even = min(inputs, _EVEN_DIMENSIONS)
        sobol = torch.quasirandom.SobolEngine(even, scramble=True, seed=int(torch.randint(2**31, ())))
        frequencies[:even] = torch.special.ndtri(sobol.draw(count).clamp(1e-4, 1 - 1e-4)).T
    return frequencies * 2.0 ** torch.linspace(-1, 1, count)
