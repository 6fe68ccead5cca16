"""Runs a `FrozenEncoder` while an observation becomes a row, so that only its features are stored."""

import copy
import hashlib
import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from torch import Tensor, nn

from voql_torch.errors import VOQLError
from voql_torch.shield import shielded
from voql_torch.spaces.layout import Layout
from voql_torch.spaces.leaves import Leaf, check_size, is_text, leaf_for, picture_sides
from voql_torch.spaces.named import call_module
from voql_torch.spaces.observations import Path, leaves, nest, outline, pick
from voql_torch.spaces.own_encoders import FrozenEncoder


@dataclass(frozen=True)
class Reuse:
    cached_numbers: int = 2**23
    cached_observations: int = 2**15
    """Recent features are kept within both limits, since `act` and `observe` meet the same observation."""
    tolerance: float = 0.01
    """Features count as the same if they differ by less than this share of their length. Devices differ in
    their rounding."""


REUSE = Reuse()


class Frozen:
    """The agent's own copy of the module, and where it reads.

    Args:
        grids: see `SpaceEncoder`.

    Attributes:
        readers: by the path of what each reads.
    """

    def __init__(
        self, encoder: FrozenEncoder, space: spaces.Space[Any], grids: Sequence[int], device: torch.device
    ) -> None:
        if any(map(nn.parameter.is_lazy, encoder.module.parameters())):
            raise VOQLError("a frozen encoder's lazy layers have no weights yet: call the module once first")
        self.module = copy.deepcopy(encoder.module).to(device).float().eval().requires_grad_(False)
        pictures = {
            path: leaf_for(leaf, i in grids, encoder.sides)
            for i, (path, leaf) in enumerate(leaves(space))
            if picture_sides(leaf, i in grids)
        }
        self.readers = {
            path: Reader(self.module, path, part, pictures, device)
            for path, part in _parts_read(encoder.parts, space, list(pictures)).items()
        }

    def leaves(self) -> dict[Path, Leaf]:
        """The leaves of features that replace the parts that it reads."""
        return {path: reader.leaf() for path, reader in self.readers.items()}

    def covered(self) -> set[Path]:
        """The paths of the space's leaves that it reads."""
        return {path + below for path, reader in self.readers.items() for below in reader.spaces}

    def state(self) -> dict[str, Any]:
        return {"weights": dict(self.module.state_dict()), "probes": self._probes()}

    def restore(self, state: dict[str, Any]) -> None:
        """The stored features mean nothing under another function, so that is refused."""
        mismatch = "the frozen encoder does not match the one that was saved"
        try:
            self.module.load_state_dict(state["weights"])
        except RuntimeError as error:
            raise VOQLError(f"{mismatch}: {' '.join(str(error).split())}") from error
        if not all(map(_alike, self._probes(), state["probes"])):
            raise VOQLError(f"{mismatch}: with the same weights it gives other features")
        for reader in self.readers.values():
            reader.recent.clear()

    def _probes(self) -> list[NDArray[np.float32]]:
        return [reader.run(reader.probe()) for reader in self.readers.values()]


class Reader:
    """One part of an observation -> its features.

    It runs the module on one observation at a time. In a batch the last bits would depend on the others, and
    the agent could not tell that it has seen an observation before.

    Attributes:
        spaces, pictures: the part's leaves, and the encoders of its pictures, by their paths within it.
    """

    def __init__(
        self,
        module: nn.Module,
        path: Path,
        space: spaces.Space[Any],
        pictures: dict[Path, Leaf],
        device: torch.device,
    ) -> None:
        self.module, self.device, self.outline, self.spaces = (
            module,
            device,
            outline(space),
            dict(leaves(space)),
        )
        self.pictures = {below: pictures[path + below] for below in self.spaces if path + below in pictures}
        self.recent: OrderedDict[bytes, NDArray[np.float32]] = OrderedDict()
        first, second = self.run(self.probe()), self.run(self.probe())
        self.size = check_size(len(first))
        if not self.size:
            raise VOQLError("a frozen encoder must give at least one number")
        if not _alike(first, second):
            raise VOQLError("a frozen encoder must give the same features each time, and this one does not")

    def leaf(self) -> Leaf:
        layout = Layout(low=(-math.inf,) * self.size, high=(math.inf,) * self.size)
        return Leaf(layout, self, fits_a_byte=False)

    def __call__(self, part: Any) -> NDArray[np.float32]:
        inputs = {path: self._input(path, pick(part, path)) for path in self.spaces}
        key = b"".join(
            hashlib.sha256(value.encode(errors="replace") if isinstance(value, str) else value).digest()
            for value in inputs.values()
        )
        if (features := self.recent.pop(key, None)) is None:
            features = self.run(inputs)
            if len(features) != self.size:
                raise ValueError(f"the frozen encoder gave {len(features)} numbers, and {self.size} before")
            if not np.isfinite(features).all():
                raise ValueError("the frozen encoder gave NaN or infinity for it")
        self.recent[key] = features
        if len(self.recent) > min(REUSE.cached_observations, REUSE.cached_numbers // self.size):
            self.recent.popitem(last=False)
        return features

    @shielded
    def run(self, inputs: dict[Path, Any]) -> NDArray[np.float32]:
        batch = {
            path: [value] if isinstance(value, str) else torch.tensor(value, device=self.device)[None]
            for path, value in inputs.items()
        }
        with torch.no_grad():
            # A copy, since a slice such as a class token would keep the module's whole output alive.
            return self.features(batch).float().cpu().numpy().flatten()

    def features(self, batch: dict[Path, Any]) -> Tensor:
        """From a batch of each leaf, with pictures from 0 to 255."""
        scaled = {path: value / 255 if path in self.pictures else value for path, value in batch.items()}
        return call_module(self.module, nest(self.outline, scaled))

    def probe(self) -> dict[Path, Any]:
        """An input that is the same in every run, and takes no step in the environment."""
        return {path: self._probe(path, space) for path, space in self.spaces.items()}

    def _probe(self, path: Path, space: Any) -> Any:
        if path in self.pictures:
            return np.resize(np.arange(251, dtype=np.uint8), self.pictures[path].layout.pictures[0])
        if is_text(space):
            return "a text"
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            return self._input(path, space.start)
        if isinstance(space, spaces.Box):
            return self._input(path, np.resize([1, 0, 2], space.shape).clip(space.low, space.high))
        if isinstance(space, spaces.MultiBinary):
            return self._input(path, np.resize([1, 0], space.shape))
        raise VOQLError(f"a frozen encoder cannot read {type(space).__name__} observations: use a wrapper")

    def _input(self, path: Path, value: Any) -> Any:
        space: Any = self.spaces[path]
        if path in self.pictures:
            return self.pictures[path].encode(value).reshape(self.pictures[path].layout.pictures[0])
        if is_text(space):
            return str(value)
        codes = isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
        array = np.array(value, np.int64 if codes else np.float32, order="C").reshape(space.shape)
        if not np.isfinite(array).all():
            raise ValueError("it holds NaN or infinity")
        if codes and not space.contains(array.astype(space.dtype)):
            raise ValueError(f"{value} is outside its space")
        return array


def _parts_read(
    keys: str | Sequence[str] | None, space: spaces.Space[Any], pictures: list[Path]
) -> dict[Path, spaces.Space[Any]]:
    if keys is None:
        return {path: leaf for path, leaf in leaves(space) if path in pictures} or {(): space}
    if not isinstance(space, spaces.Dict):
        raise VOQLError(f"parts names keys of a Dict observation, and this is a {type(space).__name__}")
    for key in [keys] if isinstance(keys, str) else keys:
        if key not in space.spaces:
            raise VOQLError(f"the observation has no part {key!r}: it has {', '.join(map(repr, space))}")
    if isinstance(keys, str):
        return {(keys,): space[keys]}
    return {(): spaces.Dict({key: space[key] for key in keys})}


def _alike(first: NDArray[np.float32], second: NDArray[np.float32]) -> bool:
    if first.shape != second.shape:
        return False
    first, second = (
        np.nan_to_num(features, posinf=0, neginf=0).astype(float) for features in (first, second)
    )
    return bool(np.linalg.norm(first - second) <= REUSE.tolerance * np.linalg.norm(first))
