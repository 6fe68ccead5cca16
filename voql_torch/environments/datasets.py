"""Minari's datasets, as logged episodes."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from voql_torch.environments.logged import Logged, read_episode
from voql_torch.environments.task import describe
from voql_torch.environments.view import Environments
from voql_torch.errors import VOQLError
from voql_torch.spaces.observations import leaves

_UNREADABLE = (OSError, ValueError, LookupError, AssertionError, ImportError)


class MinariSource:
    """A dataset that has the environment's spaces. Nothing is downloaded."""

    def __init__(self, given: Any, envs: Environments) -> None:
        named = isinstance(given, str | os.PathLike)
        if not named and not hasattr(given, "iterate_episodes"):
            raise VOQLError(f"a dataset must be a MinariDataset, its id or its folder, not {given!r:.60}")
        self.name: str = os.fspath(given) if named else str(given.id)
        self._dataset, self._envs = _load(self.name) if named else given, envs
        for kind in ("observation", "action"):
            found, own = (getattr(owner, f"{kind}_space") for owner in (self._dataset, envs))
            if not _same(found, own):
                raise VOQLError(
                    f"the dataset {self.name} has the {kind} space {describe(found)}, "
                    f"but the environment has {describe(own)}"
                )

    def for_each(self, use: Callable[[Logged], Any]) -> None:
        """Reads one episode at a time, since a dataset may be larger than the memory."""
        number = 0
        try:
            for episode in self._dataset.iterate_episodes():
                if len(episode.rewards):
                    columns = episode.observations, episode.actions, episode.rewards, episode.terminations
                    use(
                        read_episode(
                            self._envs, *columns, infos=_by_step(episode.infos, len(episode.rewards))
                        )
                    )
                number += 1
        except _UNREADABLE as error:
            raise VOQLError(
                f"cannot add the dataset {self.name}, at its episode {number}: {error}"
            ) from error
        if not number:
            raise VOQLError(f"the dataset {self.name} has no episodes")


def _load(name: str) -> Any:
    try:
        import minari
    except ImportError as error:
        raise VOQLError(
            f'a dataset needs Minari ({error}): pip install "minari[hdf5]", or the extra "voql-torch[minari]"'
        ) from error
    folders = [folder for folder in (Path(name, "data"), Path(name)) if (folder / "metadata.json").is_file()]
    try:
        return minari.MinariDataset(folders[0]) if folders else minari.load_dataset(name)
    except FileNotFoundError as error:
        raise VOQLError(
            f"there is no dataset {name} on this machine: see `minari list local`, "
            f"or fetch it with `minari download {name}`"
        ) from error
    except _UNREADABLE as error:
        raise VOQLError(f"cannot read the dataset {name}: {error!r}") from error


def _by_step(infos: Any, steps: int) -> dict[str, Any]:
    """Without the entries that describe the whole episode."""
    kept = {}
    for key, part in (infos or {}).items():
        if isinstance(part, dict):
            kept[key] = _by_step(part, steps)
        elif (isinstance(part, list) or np.ndim(part)) and len(part) in (steps, steps + 1):
            kept[key] = part
    return kept


def _same(left: spaces.Space[Any], right: spaces.Space[Any]) -> bool:
    ours, theirs = dict(leaves(left)), dict(leaves(right))
    return ours.keys() == theirs.keys() and all(_same_leaf(ours[path], theirs[path]) for path in ours)


def _same_leaf(left: spaces.Space[Any], right: spaces.Space[Any]) -> bool:
    """The width of a float does not matter, and Minari can hold a MiniGrid mission only as `Text`."""
    if isinstance(left, spaces.Box) and isinstance(right, spaces.Box):
        alike = left.shape == right.shape and (left.dtype.kind == "f") == (right.dtype.kind == "f")
        return alike and np.allclose(left.low, right.low) and np.allclose(left.high, right.high)
    texts = {type(left).__name__, type(right).__name__} <= {"Text", "MissionSpace", "BabyAIMissionSpace"}
    return texts or describe(left) == describe(right)
