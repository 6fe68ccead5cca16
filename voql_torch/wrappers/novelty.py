"""How new an observation is, in any observation space."""

import copy
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from multiprocessing import parent_process
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from voql_torch.bonus import EllipticalBonus
from voql_torch.errors import VOQLError, warn
from voql_torch.files import write_atomically
from voql_torch.spaces.observations import Row, SpaceEncoder, find_grids
from voql_torch.wrappers.models import KernelModel, TableModel, UpdatableOracle

_FILE_KEY, _FILE_FORMAT = "voql_novelty", 1


class Novelty:
    """The oracle's width at an observation: about 1 at a new one, and 1/√(1 + n) after n like it.

    Args:
        oracle: one from `voql_torch.bonus`, of which it fits a copy. The default is `EllipticalBonus()`.
        seed: of its random features. It never touches a global generator.

    Attributes:
        frozen: while it is true, `update` does nothing.
    """

    def __init__(
        self, observation_space: spaces.Space[Any], *, oracle: UpdatableOracle | None = None, seed: int = 0
    ) -> None:
        if not isinstance(observation_space, spaces.Space):
            raise VOQLError(f"observation_space must be a gymnasium space, not {observation_space!r}")
        if not (oracle is None or isinstance(oracle, UpdatableOracle)):
            raise VOQLError(f"oracle must be an instance of one in voql_torch.bonus, not {oracle!r}")
        if not (isinstance(seed, int | np.integer) and seed >= 0):
            raise VOQLError(f"seed must be a whole number from 0, not {seed!r}")
        self.observation_space, self.seed, self.frozen = observation_space, int(seed), False
        self._oracle = EllipticalBonus() if oracle is None else copy.deepcopy(oracle).cpu()
        self._encoder, self._grids = SpaceEncoder(observation_space), list[int]()
        self._model: TableModel | KernelModel | None = None
        self._process: int | None = os.getpid()

    def width(self, observations: Sequence[Any]) -> Row:
        """One number for each of a list of observations."""
        return self._width(self._encode_all(observations))

    def update(self, observations: Sequence[Any]) -> None:
        """Counts a list of observations as seen."""
        self._update(self._encode_all(observations))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes all that it has learnt as one safetensors file."""
        state = {} if self._model is None else self._model.state_dict()
        tensors = {
            name: tensor.clone(memory_format=torch.contiguous_format) for name, tensor in state.items()
        }
        header = {"format": _FILE_FORMAT, "seed": self.seed, "grids": self._grids, "kind": self._kind()}
        write_atomically(path, save(tensors, {_FILE_KEY: json.dumps(header)}))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        observation_space: spaces.Space[Any],
        *,
        oracle: UpdatableOracle | None = None,
    ) -> Self:
        """Reads a file that `save` wrote, for the same space and class of oracle. It is not frozen."""
        try:
            with safe_open(path, "pt") as file:
                header = json.loads((file.metadata() or {})[_FILE_KEY])
                state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except (OSError, SafetensorError, KeyError, ValueError) as error:
            raise VOQLError(f"{path} is not a whole file from Novelty.save: {error!r}") from error
        if header["format"] != _FILE_FORMAT:
            raise VOQLError(f"{path} was saved by a newer version: upgrade voql-torch")
        novelty = cls(observation_space, oracle=oracle, seed=header["seed"])
        model = novelty._start(header["grids"]) if state else None
        if header["kind"] != novelty._kind():
            raise VOQLError(f"{path} was saved for {header['kind']}, and not for {novelty._kind()}")
        if model is not None:
            with torch.inference_mode():
                model.load_state_dict(state)
        return novelty

    def __getstate__(self) -> dict[str, Any]:
        """The encoder holds closures, and follows from the rest."""
        return {name: value for name, value in vars(self).items() if name != "_encoder"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy in another process counts as its own, unless that process is a worker."""
        vars(self).update(state)
        self._encoder = SpaceEncoder(self.observation_space, self._grids)
        if parent_process() is None:
            self._process = os.getpid()

    def _check_space(self, space: spaces.Space[Any]) -> None:
        """Equal spaces need not compare equal, as MiniGrid's missions show, so this compares layouts."""
        if SpaceEncoder(space, self._grids).layout != self._encoder.layout:
            raise VOQLError(f"the Novelty is for the observation space {self.observation_space}, not {space}")

    def _kind(self) -> str:
        layout = self._encoder.layout
        return (
            f"{type(self._oracle).__name__} on observations of {len(layout.categories)} codes with "
            f"{sum(layout.categories)} values, {len(layout.low)} numbers and pictures {list(layout.pictures)}"
        )

    @torch.inference_mode()
    def _start(self, grids: list[int]) -> TableModel | KernelModel:
        self._grids, self._encoder = grids, SpaceEncoder(self.observation_space, grids)
        layout = self._encoder.layout
        like = torch.from_numpy(np.zeros((0, sum(layout.sizes)), self._encoder.dtype))
        if self._encoder.tabular:
            self._model = TableModel(self._oracle, like)
        else:
            self._model = KernelModel(self._oracle, like, layout, self.seed)
        return self._model

    def _encode_all(self, observations: Sequence[Any]) -> list[Row]:
        if not isinstance(observations, Iterable) or isinstance(observations, Mapping | str):
            raise VOQLError(f"expected a list of observations, not one {type(observations).__name__}")
        return [self._encode(observation) for observation in observations]

    def _encode(self, observation: Any) -> Row:
        try:
            if self._model is None:
                self._encoder(observation)
                # Only a real observation shows whether a small picture is a grid of category codes.
                self._start(find_grids(self.observation_space, observation))
            return self._encoder(observation)
        except ValueError as error:
            raise VOQLError(f"the exploration bonus cannot use an observation: {error}") from error

    @torch.inference_mode()
    def _width(self, rows: list[Row]) -> Row:
        if self._model is None or not rows:
            return np.zeros(0)
        return self._model.width(torch.from_numpy(np.stack(rows))).double().numpy()

    @torch.inference_mode()
    def _update(self, rows: list[Row]) -> None:
        if self._model is None or not rows or self.frozen:
            return
        if self._process not in (None, os.getpid()):
            self._process = None
            warn(
                "this Novelty was copied into a worker process, and no longer shares what it learns: "
                "wrap the whole vector in VectorExplorationBonus, or keep the copies in one process"
            )
        self._model.add(torch.from_numpy(np.stack(rows)))
