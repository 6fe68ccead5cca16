"""Minari's datasets, as logged episodes."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from voql_torch.environments.logged import Logged, read_episode
from voql_torch.environments.normalisation import statistics_of
from voql_torch.environments.provenance import check_environment, check_pictures
from voql_torch.environments.task import Task, describe
from voql_torch.environments.view import Environments
from voql_torch.errors import VOQLError
from voql_torch.spaces.observations import leaves

_UNREADABLE = (OSError, ValueError, LookupError, AssertionError, ImportError)
_ID = re.compile(r"([-\w]+/)*[-\w]+-v\d+")


class MinariSource:
    """A dataset that has the environment's spaces. Nothing is downloaded."""

    def __init__(self, given: Any, envs: Environments, task: Task) -> None:
        named = isinstance(given, str | os.PathLike)
        if not named and not hasattr(given, "iterate_episodes"):
            raise VOQLError(f"a dataset must be a MinariDataset, its id or its folder, not {given!r:.60}")
        self.name: str = os.fspath(given) if named else str(given.id)
        self._dataset, self._envs = _load(given) if named else given, envs
        for kind in ("observation", "action"):
            found, own = (getattr(owner, f"{kind}_space") for owner in (self._dataset, envs))
            # The environment's own space differs from the agent's under ClipAction.
            declared = getattr(envs.env, f"single_{kind}_space" if envs.is_vector else f"{kind}_space")
            any_units = kind == "observation" and kind in statistics_of(envs, task)
            if not (_same(found, own, any_units) or _same(found, declared, any_units)):
                raise VOQLError(
                    f"the dataset {self.name} has the {kind} space {describe(found)}, "
                    f"but the environment has {describe(own)}"
                )
        check_environment(self.name, self._dataset, envs)
        check_pictures(self.name, self._dataset, task)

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


def _load(given: "str | os.PathLike[str]") -> Any:
    name = os.fspath(given)
    try:
        import minari
    except ImportError as error:
        raise VOQLError(
            f'a dataset needs Minari ({error}): pip install "minari[hdf5]", or the extra "voql-torch[minari]"'
        ) from error
    folders = [folder for folder in (Path(name, "data"), Path(name)) if (folder / "metadata.json").is_file()]
    if not folders and not (isinstance(given, str) and _ID.fullmatch(name)):
        cause = "it has no data/metadata.json" if Path(name).is_dir() else "there is no such folder"
        raise VOQLError(f"{name} is neither a dataset's id, such as car/script-v0, nor its folder: {cause}")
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


def _same(left: spaces.Space[Any], right: spaces.Space[Any], any_units: bool) -> bool:
    """With `any_units`, under normalisation, only the shapes must agree."""
    ours, theirs = dict(leaves(left)), dict(leaves(right))
    return ours.keys() == theirs.keys() and all(
        (any_units and ours[path].shape == theirs[path].shape) or _same_leaf(ours[path], theirs[path])
        for path in ours
    )


def _same_leaf(left: spaces.Space[Any], right: spaces.Space[Any]) -> bool:
    """The width of a float does not matter, and Minari can hold a MiniGrid mission only as `Text`."""
    if isinstance(left, spaces.Box) and isinstance(right, spaces.Box):
        alike = left.shape == right.shape and (left.dtype.kind == "f") == (right.dtype.kind == "f")
        return alike and np.allclose(left.low, right.low) and np.allclose(left.high, right.high)
    texts = {type(left).__name__, type(right).__name__} <= {"Text", "MissionSpace", "BabyAIMissionSpace"}
    return texts or describe(left) == describe(right)
