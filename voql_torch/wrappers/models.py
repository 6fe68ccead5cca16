"""From encoded observations to an oracle's samples: an index in a small space, and features in any other."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from voql_torch.bonus import EllipticalBonus, EnsembleBonus, SubsamplingBonus
from voql_torch.core.fitted import Fitted
from voql_torch.features.inputs import Inputs, chunk_rows
from voql_torch.features.sketch import Sketch
from voql_torch.seeding import derive
from voql_torch.spaces.layout import Layout

UpdatableOracle = EllipticalBonus | EnsembleBonus | SubsamplingBonus


class TableModel(Fitted):
    """Counts the visits to each distinct observation. `like` is a batch of no rows."""

    rows: Tensor
    """The distinct observations, in the order of their indices."""

    def __init__(self, oracle: UpdatableOracle, like: Tensor) -> None:
        super().__init__()
        self.oracle = oracle
        self.register_buffer("rows", like)
        self._indices: dict[bytes, int] = {}
        oracle.fit(torch.zeros(0, dtype=torch.long))

    def width(self, rows: Tensor) -> Tensor:
        indices = self._known()
        return self.oracle.width(torch.tensor([indices.get(row.tobytes(), -1) for row in rows.numpy()]))

    def add(self, rows: Tensor) -> None:
        indices, names = self._known(), [row.tobytes() for row in rows.numpy()]
        for row, name in zip(rows, names, strict=True):
            if name not in indices:
                indices[name] = len(indices)
                self.rows = torch.cat([self.rows, row[None]])
        self.oracle.update(torch.tensor([indices[name] for name in names]))

    def _known(self) -> dict[bytes, int]:
        if len(self._indices) != len(self.rows):
            self._indices = {row.tobytes(): index for index, row in enumerate(self.rows.numpy())}
        return self._indices


@dataclass(frozen=True)
class Kernel:
    """The features of an observation that is not from a small space, and when they are fitted."""

    features: int = 256
    """How many random Fourier features there are."""
    coarsest: float = 1.0
    finest: float = 0.25
    """Their length scales lie between these multiples of the observations' spread."""
    refit_growth: float = 2.0
    """The observations' scales are fitted anew each time that their number has grown by this factor."""
    sample_size: int = 4096
    """The oracle is then refitted on a uniform sample of at most this many."""
    sample_bytes: int = 2**26
    """Large observations get a smaller sample, of at most this size."""
    waiting_share: float = 1 / 32
    """Between refits, new observations go to the oracle together, once they are this share of all."""
    most_waiting: int = 64
    """Or once they are this many."""


KERNEL = Kernel()


class KernelModel(Fitted):
    """Random Fourier features of the scaled observation, so that one is familiar if similar ones were seen.

    Nothing is trained. The scales follow the data, as declared bounds are often infinite or far too wide.
    """

    frequencies: Tensor
    phases: Tensor
    sample: Tensor
    """A uniform sample of the observations that the oracle has had."""
    waiting: Tensor
    """The observations that it has not had yet."""
    counts: Tensor
    """How many it has had, and how many it had at the last refit."""

    def __init__(self, oracle: UpdatableOracle, like: Tensor, layout: Layout, seed: int) -> None:
        super().__init__()
        self.oracle, self.seed = oracle, seed
        generator = torch.Generator().manual_seed(derive(seed, "novelty features"))
        self.inputs = Inputs(layout, compact=False)
        self.sketch = Sketch(self.inputs, generator)
        lengths = torch.from_numpy(np.geomspace(KERNEL.coarsest, KERNEL.finest, KERNEL.features)).float()
        directions = torch.randn(self.sketch.width, KERNEL.features, generator=generator)
        self.register_buffer("frequencies", directions / lengths)
        self.register_buffer("phases", 2 * torch.pi * torch.rand(KERNEL.features, generator=generator))
        self.register_buffer("sample", like)
        self.register_buffer("waiting", like.clone())
        self.register_buffer("counts", torch.zeros(2, dtype=torch.long))
        oracle.fit(torch.zeros(0, KERNEL.features))

    def width(self, rows: Tensor) -> Tensor:
        return self.oracle.width(self._features(rows))

    def add(self, rows: Tensor) -> None:
        self.waiting = torch.cat([self.waiting, rows])
        seen, refitted_at = self.counts.tolist()
        if len(self.waiting) < min(KERNEL.waiting_share * seen, KERNEL.most_waiting):
            return
        rows, self.waiting = self.waiting, self.waiting[:0]
        self.inputs.notice(rows)
        self._add_to_sample(rows, seen)
        seen += len(rows)
        if seen >= KERNEL.refit_growth * refitted_at:
            self._refit(seen)
            refitted_at = seen
        else:
            self.oracle.update(self._features(rows))
        self.counts = torch.tensor([seen, refitted_at])

    def _features(self, rows: Tensor) -> Tensor:
        """(n, d), with a length near 1."""
        waves = torch.addmm(self.phases, self.sketch(self.inputs(rows)), self.frequencies).sin_()
        return waves * (2 / len(self.phases)) ** 0.5

    def _add_to_sample(self, rows: Tensor, seen: int) -> None:
        """Reservoir sampling."""
        size = min(KERNEL.sample_size, KERNEL.sample_bytes // rows[0].nbytes)
        if (free := max(0, size - len(self.sample))) > 0:
            self.sample = torch.cat([self.sample, rows[:free]])
        rng = np.random.default_rng(derive(self.seed, "novelty sample", seen))
        for number, row in enumerate(rows[free:], seen + free + 1):
            if (place := int(rng.integers(number))) < size:
                self.sample[place] = row

    def _refit(self, seen: int) -> None:
        # The scales are fitted on as many rows as go through at once.
        size = chunk_rows(self.sample.shape[1])
        some = self.sample[:: 1 + (len(self.sample) - 1) // size]
        self.inputs.fit(some)
        self.sketch.fit(self.inputs(some))
        features = torch.cat([self._features(part) for part in self.sample.split(size)])
        self.oracle.fit(features, torch.full((len(features),), seen / len(features)))
