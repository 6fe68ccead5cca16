"""Neural features: a trained trunk beside untrained random Fourier features."""

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d, normalize

from voql_torch.features.inputs import Inputs
from voql_torch.features.layout import Layout
from voql_torch.features.trunks import Trunk, UserTrunk

_THUMBNAIL = 16
_DISTANCE_SAMPLE, _PROJECTION_SAMPLE = 256, 1024
_WAVES_PER_FEATURE = 4
_NEIGHBOURS = 3.3
_EVEN_DIMENSIONS = 32


class NeuralFeatures(nn.Module):
    """φ(x), of length at most 1: the trunk's normalised output, and random Fourier features of the inputs.

    The Fourier features are never trained, so a new state looks new even where the trunk has collapsed.
    They are the principal components, on the data, of four times as many waves: nearly as accurate as all
    of those, at no cost to the backward pass.
    """

    frequencies: Tensor
    phases: Tensor
    bandwidth: Tensor
    projection: Tensor

    def __init__(self, layout: Layout, fourier: int, outputs: int, trunk: nn.Module | None) -> None:
        super().__init__()
        self.inputs = Inputs(layout, compact=trunk is None)
        self.trunk = Trunk(self.inputs.size, layout, outputs) if trunk is None else UserTrunk(trunk)
        pixels = sum(c * min(h, _THUMBNAIL) * min(w, _THUMBNAIL) for c, h, w in layout.pictures)
        pairs = _WAVES_PER_FEATURE * fourier // 2
        frequencies = _frequencies(pixels + self.inputs.size, pairs)
        # A cosine is a shifted sine.
        self.register_buffer("frequencies", frequencies.repeat(1, 2))
        self.register_buffer("phases", torch.tensor([0, torch.pi / 2]).repeat_interleave(pairs))
        self.register_buffer("bandwidth", torch.ones(()))
        self.register_buffer("projection", torch.eye(2 * pairs, fourier))
        self.trunk_length = 0.5**0.5 if pairs else 1.0
        self.wave_length = (1 - self.trunk_length**2) ** 0.5
        self.eval()

    def fit(self, rows: Tensor, bandwidth: float) -> None:
        """Sets the inputs' scales, the bandwidth and the projection, from the distinct observations so far.

        The bandwidth is `bandwidth` times the usual distance between them, or less where they lie on few
        dimensions: a few hundred features can then resolve what a few hundred observations can.
        """
        self.inputs.fit(rows)
        sample = _flatten(*self.inputs(_spaced(rows, _DISTANCE_SAMPLE)))
        distances = torch.cdist(sample, sample).square()
        usual = distances.mean().sqrt()
        nearest = distances.fill_diagonal_(torch.inf).amin(1).mean().sqrt()
        length = bandwidth * torch.minimum(usual, _NEIGHBOURS * nearest)
        self.bandwidth = torch.where(length > 0, length, 1.0)
        waves = self._waves(*self.inputs(_spaced(rows, _PROJECTION_SAMPLE)))
        basis = self.projection
        for _ in range(2):
            # Subspace iteration from the last basis. The shift keeps the directions that have no data yet.
            basis = torch.linalg.qr(torch.addmm(basis, waves.T, waves @ basis, beta=1e-3)).Q
        self.projection = basis.contiguous()

    def learned(self, vector: Tensor, pictures: list[Tensor]) -> Tensor:
        """The trunk's part of φ."""
        return self.trunk_length * normalize(self.trunk(vector, pictures), dim=1, eps=1e-6)

    def forward(self, rows: Tensor) -> Tensor:
        vector, pictures = self.inputs(rows)
        fixed = self.wave_length * normalize(self._waves(vector, pictures) @ self.projection, dim=1, eps=1e-6)
        return torch.cat([self.learned(vector, pictures), fixed], 1)

    def _waves(self, vector: Tensor, pictures: list[Tensor]) -> Tensor:
        flat = _flatten(vector, pictures) / self.bandwidth
        return torch.addmm(self.phases, flat, self.frequencies[: flat.shape[1]]).sin_()


def _spaced(rows: Tensor, most: int) -> Tensor:
    return rows[torch.linspace(0, len(rows) - 1, min(len(rows), most), device=rows.device).long()]


def _flatten(vector: Tensor, pictures: list[Tensor]) -> Tensor:
    if not pictures:
        return vector
    small = [
        adaptive_avg_pool2d(p, (min(p.shape[2], _THUMBNAIL), min(p.shape[3], _THUMBNAIL))) for p in pictures
    ]
    return torch.cat([*[picture.flatten(1) for picture in small], vector], 1)


def _frequencies(inputs: int, count: int) -> Tensor:
    """Gaussian frequencies, spread evenly by a Sobol sequence."""
    frequencies = torch.randn(inputs, count)
    if count:
        even = min(inputs, _EVEN_DIMENSIONS)
        sobol = torch.quasirandom.SobolEngine(even, scramble=True, seed=int(torch.randint(2**31, ())))
        frequencies[:even] = torch.special.ndtri(sobol.draw(count).clamp(1e-4, 1 - 1e-4)).T
    return frequencies
