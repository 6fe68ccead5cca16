"""One encoder, composed from the observation space: observation -> row."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from voql_torch.errors import VOQLError, warn
from voql_torch.spaces.layout import Layout
from voql_torch.spaces.leaves import Leaf, Resize, check_size, leaf_for, looks_like_grid, may_be_grid
from voql_torch.spaces.linear import LinearFeatures

Row = NDArray[Any]
Path = tuple[int | str, ...]
_LARGEST_FLOAT = float(np.finfo(np.float32).max)
_LARGEST_WHOLE = 2**24
"""Beyond this, float32 skips whole numbers."""
LARGEST_TABLE = 5_000
"""A space with at most this many observations makes a table. One Discrete always does."""


class Encoder(Protocol):
    layout: Layout
    dtype: type
    tabular: bool
    values: float
    """How many observations there are."""

    def __call__(self, observation: Any, level: int) -> Row:
        """A new array. Raises ValueError for an observation that is not finite or does not fit."""


class SpaceEncoder:
    """Lays the parts of an observation side by side, in bytes if they all fit and otherwise in float32.

    Args:
        grids: the positions, among the space's leaves, of the uint8 boxes that hold category codes.
        resize: gives pictures the size that a user's encoder wants.
        covered, stand_ins: the leaves that a frozen encoder reads, and those that take their place.

    Attributes:
        parts: the path and the encoder of each leaf, in the order of the row.
        refuses_fractions: whether one in a space of whole numbers is an error, or only gets a warning.
    """

    def __init__(
        self,
        space: spaces.Space[Any],
        grids: Sequence[int] = (),
        resize: Resize | None = None,
        covered: Collection[Path] = (),
        stand_ins: Mapping[Path, Leaf] | None = None,
    ) -> None:
        plain = [(i, path, leaf) for i, (path, leaf) in enumerate(leaves(space)) if path not in covered]
        found = [(path, leaf_for(leaf, i in grids, resize)) for i, path, leaf in plain]
        found += (stand_ins or {}).items()
        found.sort(key=lambda item: (not item[1].layout.categories, not item[1].layout.low))
        self.layout = sum((leaf.layout for _, leaf in found), Layout())
        if not sum(self.layout.sizes):
            raise VOQLError(f"the observation space {space} is empty")
        pixels = 0 if resize else sum(self.layout.sizes[2:])
        check_size(sum(self.layout.categories) + len(self.layout.low) + pixels)
        self.dtype: type = np.uint8 if all(leaf.fits_a_byte for _, leaf in found) else np.float32
        one_code = len(found) == len(plain) == 1 and isinstance(plain[0][2], spaces.Discrete)
        self.values = math.prod(leaf.values for _, leaf in found)
        self.tabular = one_code or self.values <= LARGEST_TABLE
        self.parts, self._warned = found, False
        whole = {path for _, path, leaf in plain if leaf.dtype is not None and leaf.dtype.kind in "biu"}
        self._whole = [place for place, (path, _) in enumerate(found) if path in whole]
        self.refuses_fractions = self._met_fractions = False

    def __call__(self, observation: Any, level: int = 0) -> Row:
        try:
            parts = [leaf.encode(pick(observation, path)) for path, leaf in self.parts]
        except (TypeError, KeyError, IndexError, AttributeError) as error:
            raise ValueError(f"it does not fit the observation space ({error!r})") from error
        exact = np.concatenate(parts)
        row = _finite(exact, self.dtype)
        if exact.dtype.kind == "f" and not self._met_fractions:
            self._check_whole(parts)
        if self.dtype is np.float32 and exact.dtype != row.dtype and not self._warned:
            self._check_rounding(exact, row)
        return row

    def _check_whole(self, parts: list[Row]) -> None:
        """A table would never meet the same fraction twice. A network takes it as any number."""
        for part in (parts[place] for place in self._whole):
            if part.dtype.kind == "f" and len(fractions := part[part % 1 != 0]):
                complaint = (
                    f"holds {fractions[0]}, but its space is of whole numbers: declare a Box of float32"
                )
                if self.refuses_fractions:
                    raise ValueError(f"it {complaint}")
                self._met_fractions = True
                warn(f"an observation {complaint}")
                return

    def _check_rounding(self, exact: Row, row: Row) -> None:
        if np.abs(row).max() >= _LARGEST_WHOLE and (error := np.abs(exact - row.astype(float))).max() >= 1:
            self._warned = True
            warn(
                f"an observation holds {exact[error.argmax()]}, which float32 cannot tell from its "
                "neighbours: subtract an offset with a wrapper, or give the space narrow bounds"
            )


class FeatureEncoder:
    """The row is a user's φ(x, a) for every action."""

    dtype: type = np.float32
    tabular = False
    values = math.inf

    def __init__(self, features: LinearFeatures, actions: Sequence[Any], horizon: int, example: Any) -> None:
        self.features, self.actions, self.horizon = features, actions, horizon
        self.dimension = len(self._phi(example, actions[0], 0))
        if not self.dimension:
            raise VOQLError("phi must give at least one number")
        size = self.dimension * len(actions)
        self.layout = Layout(low=(-1.0,) * size, high=(1.0,) * size)

    def __call__(self, observation: Any, level: int = 0) -> Row:
        rows = [self._phi(observation, action, min(level, self.horizon - 1)) for action in self.actions]
        if any(len(row) != self.dimension for row in rows):
            raise ValueError(f"phi gave {[len(row) for row in rows]} numbers, and {self.dimension} before")
        return _finite(np.concatenate(rows), self.dtype)

    def _phi(self, observation: Any, action: Any, level: int) -> NDArray[Any]:
        extra = (level,) if self.features.level_dependent else ()
        phi = self.features.phi(observation, action, *extra)
        try:
            return np.asarray(phi, dtype=np.float64).ravel()
        except (TypeError, ValueError) as error:
            raise VOQLError(f"phi must give an array of numbers, not {type(phi).__name__}") from error


def _finite(row: NDArray[Any], dtype: type) -> Row:
    if row.dtype.kind not in "biuf":
        raise ValueError(f"it holds something other than real numbers, of dtype {row.dtype}")
    real = row.dtype.kind == "f"
    if real and not float(np.abs(row).max()) <= _LARGEST_FLOAT:
        raise ValueError("it holds NaN, infinity or a number beyond float32")
    cast: Row = (row.clip(0, 255) if real and dtype is np.uint8 else row).astype(dtype, copy=False)
    if dtype is np.uint8 and cast is not row and (changed := cast != row).any():
        raise ValueError(
            f"it holds {row[changed.argmax()]}, but its space is of whole numbers from 0 to 255: "
            "declare a Box of dtype float32"
        )
    return cast + dtype(0) if real else cast  # −0.0 + 0.0 has the bits of 0.0


def leaves(space: spaces.Space[Any], path: Path = ()) -> Iterator[tuple[Path, spaces.Space[Any]]]:
    """Every space inside nested tuples and dicts, with the keys that lead to it."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        children = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, child in children:
            yield from leaves(child, (*path, key))
    else:
        yield path, space


def outline(space: spaces.Space[Any], path: Path = ()) -> Any:
    """Dicts and lists, nested as the space's Dicts and Tuples are, that hold the path of each leaf."""
    if isinstance(space, spaces.Dict):
        return {key: outline(child, (*path, key)) for key, child in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return [outline(child, (*path, i)) for i, child in enumerate(space.spaces)]
    return path


def nest(shape: Any, parts: Mapping[Path, Any]) -> Any:
    """These leaves in the dicts and tuples of an `outline`."""
    if isinstance(shape, dict):
        return {key: nest(child, parts) for key, child in shape.items()}
    return tuple(nest(child, parts) for child in shape) if isinstance(shape, list) else parts[shape]


def pick(observation: Any, path: Path) -> Any:
    for key in path:
        observation = observation[key]
    return observation


def needs_example(space: spaces.Space[Any]) -> bool:
    return any(may_be_grid(leaf) for _, leaf in leaves(space))


def find_grids(space: spaces.Space[Any], example: Any) -> list[int]:
    """Which leaves hold category codes, judged from one real observation."""
    found = enumerate(leaves(space))
    return [i for i, (path, leaf) in found if may_be_grid(leaf) and looks_like_grid(pick(example, path))]


def unbatch(space: spaces.Space[Any], batch: Any, index: int) -> Any:
    """One observation of a batch, laid out as gymnasium's vector environments do."""
    if isinstance(space, spaces.Dict):
        return {key: unbatch(child, batch[key], index) for key, child in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(unbatch(child, part, index) for child, part in zip(space.spaces, batch, strict=True))
    return batch[index]
