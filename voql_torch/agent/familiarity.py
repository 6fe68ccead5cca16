"""How new an observation is: the share of the training data that is more familiar.

It does not read the network. A trained layer keeps only what the task needs, and may map an input that it
has never met, such as a black frame, to the middle of the data.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from voql_torch.core.fitted import Fitted
from voql_torch.data.store import Array, Store
from voql_torch.features.description import Description
from voql_torch.features.table import TableIndex
from voql_torch.spaces.layout import Layout


@dataclass(frozen=True)
class Neighbours:
    """Outside a table, an observation is as unfamiliar as its nearest examples are far."""

    count: int = 3
    """The squared distances to this many are averaged."""
    examples: int = 2048
    """At most this many observations are kept as examples."""
    sample: int = 4096
    """The scales and the ranks come from this many visits."""
    sample_numbers: int = 2**25
    """Or from fewer, if their descriptions would hold more numbers than this."""
    dimensions: int = 64
    """A longer description is projected to this many, by random signs, which keeps distances."""
    own_stretch: float = 1 / 8
    """A fresh state has no earlier or later step of its episode among the examples. So a visit is ranked
    without those of its own episode, as far as this share of all the steps to either side."""
    tie: float = 1e-4
    """Distances that differ by less than this share, or by less than its square, are equal."""


@dataclass(frozen=True)
class Scales:
    """What counts as a distance of 1 in each column of a description."""

    widest_range: float = 4.0
    """Its standard deviation, or more, so that rare spikes are no further apart than this."""
    constant_below: float = 1e-5
    """A column is constant if its range is below this share of its size."""
    constant_step: float = 1e-3
    """This share of its size then counts as 1, so that any real change stands out."""
    group_columns: float = 8.0
    """The cells of a picture, a grid or a text share a scale, and count as this many columns together."""
    margin: float = 0.5
    """Any other column is out of range once it leaves its range in the data by this share of that."""
    out_of_range_gain: float = 10.0
    """From there on it is magnified by this, or one wrong reading would be lost among many right ones."""
    farthest: float = 1e6
    """Scaled columns are clipped here, so that their squares stay finite."""


NEIGHBOURS, SCALES = Neighbours(), Scales()


class Familiarity(Fitted):
    """Gives the novelty, (n,), from the rows and their places in `index`. With no data it is 1.

    Buffers:
        shares: (E + 1,), the novelty of each observation in a table's `index`, and of all others.
        centre, scale, signs: what turns a description into a point.
        limits: (2, ·), between which each scaled column is in range.
        radius: the centre and the scale of a point's last coordinate, which is its distance from the mean.
            With many columns the mean is nearer to the data than they are to each other, though nothing like
            it was ever seen.
        examples: points, (m, ·). There are none for a table.
        distances: those of the sample of visits.
    """

    shares: Tensor
    centre: Tensor
    scale: Tensor
    limits: Tensor
    signs: Tensor
    radius: Tensor
    examples: Tensor
    distances: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.describe, self.index = Description(layout), TableIndex.empty(1, 0, torch.device("cpu"))
        self.register_buffer("shares", torch.ones(1))
        for name in ("centre", "scale", "limits", "signs", "radius", "examples", "distances"):
            self.register_buffer(name, torch.zeros(0))

    def forward(self, rows: Tensor, places: Tensor) -> Tensor:
        if not self.examples.shape[0]:
            return self.shares[places]
        distance = self._distance(self._points(self.describe(rows)))
        nearer = self.distances < distance[:, None] * (1 - NEIGHBOURS.tie) - NEIGHBOURS.tie**2
        return nearer.float().mean(1)

    def count(self, store: Store, steps: int) -> None:
        """For a table: an observation is as familiar as it was often seen in the store's first steps."""
        seen, visits = np.unique(_visits(store, steps)[0], return_counts=True)
        keys, ascending = store.observations["key"][seen], np.sort(visits)
        at_most = ascending.cumsum()[ascending.searchsorted(visits, "right") - 1]
        order = np.argsort(keys)
        self.index.keys = torch.from_numpy(keys[order])
        self.shares = torch.from_numpy(np.append(1 - at_most[order] / visits.sum(), 1)).float()

    def fit(self, store: Store, steps: int, rng: np.random.Generator) -> None:
        """For any other function class, on the store's first steps."""
        observations, when = _visits(store, steps)
        size = min(NEIGHBOURS.sample, NEIGHBOURS.sample_numbers // self.describe.size)
        chosen = rng.permutation(len(when))[:size]
        observations, when = observations[chosen], when[chosen]
        points = self._fit_points(store.observations["row"], observations, rng)
        kept = _first_occurrences(observations, NEIGHBOURS.count)[: NEIGHBOURS.examples]
        self.examples = points[kept]

        episodes = store.steps["episode"][when]
        own = episodes[:, None] == episodes[kept]
        own &= np.abs(when[:, None] - when[kept]) <= NEIGHBOURS.own_stretch * steps
        self.distances = self._distance(points, torch.from_numpy(own))

    def _fit_points(self, rows: Array, observations: Array, rng: np.random.Generator) -> Tensor:
        """Fits the scales on these observations, and returns their points."""
        pieces = np.array_split(observations, 1 + len(observations) * rows.shape[1] // _PIECE)
        described = torch.cat([self.describe(torch.from_numpy(rows[piece])) for piece in pieces])
        self.centre, self.scale = _centre_and_scale(described)
        least, most = ((edge - self.centre) / self.scale for edge in described.aminmax(dim=0))
        margin = SCALES.margin * (most - least).clamp(min=1)
        self.limits = torch.stack([least - margin, most + margin])
        for group in self.describe.groups:
            self.limits[0, group], self.limits[1, group] = -SCALES.farthest, SCALES.farthest
            variance = (described[:, group] - self.centre[group]).square().sum(1).mean()
            self.scale[group] = (variance / SCALES.group_columns).sqrt().clamp(min=SCALES.constant_step)
        if self.describe.size > NEIGHBOURS.dimensions:
            bits = rng.integers(2, size=(self.describe.size, NEIGHBOURS.dimensions), dtype=np.int8)
            self.signs = torch.from_numpy(2 * bits - 1)
        self.radius = torch.cat(_centre_and_scale(_lengths(self._scaled(described))))
        return self._points(described)

    def _scaled(self, described: Tensor) -> Tensor:
        scaled = ((described - self.centre) / self.scale).clamp(-SCALES.farthest, SCALES.farthest)
        in_range = scaled.maximum(self.limits[0]).minimum(self.limits[1])
        return in_range + SCALES.out_of_range_gain * (scaled - in_range)

    def _points(self, described: Tensor) -> Tensor:
        points = self._scaled(described)
        radius = (_lengths(points) - self.radius[0]) / self.radius[1]
        if self.signs.shape[0]:
            points = points @ self.signs.float() / self.signs.shape[1] ** 0.5
        return torch.cat([points, radius], 1)

    def _distance(self, points: Tensor, hidden: Tensor | None = None) -> Tensor:
        """(n,). `hidden`, (n, m), flags the examples that a point may not use unless it has too few."""
        # One product finds the neighbours. It cancels too many digits to give their distances as well.
        nearness = 2 * points @ self.examples.T - self.examples.square().sum(1)
        if hidden is not None:
            nearness = nearness.masked_fill_(hidden, -torch.inf)
        nearest = nearness.topk(min(NEIGHBOURS.count, self.examples.shape[0]), 1).indices
        return (self.examples[nearest] - points[:, None]).square().sum(2).mean(1)


_PIECE = 2**20
"""About this many entries of rows are described at once, to save memory."""


def _visits(store: Store, steps: int) -> tuple[Array, Array]:
    """Each observation that the first steps met, as often as they did, and the step that met it."""
    starts = np.flatnonzero(store.steps["level"][:steps] == 0)
    observations = np.append(store.steps["next_observation"][:steps], store.steps["observation"][starts])
    return observations, np.append(np.arange(steps), starts)


def _first_occurrences(values: Array, most: int) -> Array:
    """The places of each value's first few occurrences, in ascending order."""
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    return np.sort(order[np.arange(len(order)) - ordered.searchsorted(ordered) < most])


def _lengths(points: Tensor) -> Tensor:
    return points.square().sum(1, keepdim=True).sqrt()


def _centre_and_scale(columns: Tensor) -> tuple[Tensor, Tensor]:
    centre, spread = columns.mean(0), columns.amax(0) - columns.amin(0)
    scale = (columns - centre).square().mean(0).sqrt().maximum(spread / SCALES.widest_range)
    size = torch.where(centre == 0, 1, centre.abs())
    return centre, torch.where(
        spread > SCALES.constant_below * centre.abs(), scale, SCALES.constant_step * size
    )
