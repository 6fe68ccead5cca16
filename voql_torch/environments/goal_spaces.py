"""Where the two goals lie in a row, and how a part of a row becomes a goal in its own space again."""

from typing import Any

import numpy as np
from gymnasium import spaces

from voql_torch.data.store import Array
from voql_torch.spaces.leaves import Leaf
from voql_torch.spaces.observations import Path, SpaceEncoder, leaves

KEYS = "achieved_goal", "desired_goal"


def has_goals(space: spaces.Space[Any]) -> bool:
    return isinstance(space, spaces.Dict) and all(key in space.spaces for key in KEYS)


class GoalSpace:
    """One entry of a Dict observation, which may itself be a Dict or a Tuple.

    Attributes:
        places: where it lies in a row, with its leaves sorted by their paths.
    """

    def __init__(self, observation_space: Any, encoder: SpaceEncoder, key: str) -> None:
        self.space = observation_space[key]
        found, start = {}, 0
        for path, leaf in encoder.parts:
            places = range(start, start := start + sum(leaf.layout.sizes))
            if path[:1] == (key,):
                found[path[1:]] = leaf, places
        self.places: tuple[int, ...] = ()
        self.leaves: dict[Path, Leaf] = {}
        self._columns: dict[Path, slice] = {}
        for path in sorted(found, key=str):
            self.leaves[path], places = found[path]
            self._columns[path] = slice(len(self.places), len(self.places) + len(places))
            self.places += tuple(places)

    def batch(self, parts: Array) -> Any:
        """n parts of rows as new arrays with a leading axis, nested as a vector environment nests them."""
        return self._decoded(self.space, (), parts)

    def _decoded(self, space: Any, path: Path, parts: Array) -> Any:
        if isinstance(space, spaces.Dict):
            return {key: self._decoded(child, (*path, key), parts) for key, child in space.spaces.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(self._decoded(child, (*path, i), parts) for i, child in enumerate(space.spaces))
        values = parts[:, self._columns[path]]
        if (decode := self.leaves[path].decode) is not None:
            values = decode(values)
        return values.astype(space.dtype).reshape(len(parts), *space.shape)


class GoalSpaces:
    def __init__(self, observation_space: Any, encoder: SpaceEncoder) -> None:
        self.achieved, self.desired = (GoalSpace(observation_space, encoder, key) for key in KEYS)

    def places(self) -> dict[str, Any]:
        """The fields of `Layout` for the goals. There are none unless each fits in the other's place."""
        if not (self._stored_whole() and self._same_form()):
            return {}
        return dict(zip(KEYS, (self.achieved.places, self.desired.places), strict=True))

    def is_flat(self) -> bool:
        """Whether each is one space of numbers or codes. Formats 1 to 3 gave places to no others."""
        leaf = self.achieved.leaves.get(())
        return leaf is not None and leaf.decode is not None

    def obstacle(self) -> str | None:
        """Why an achieved goal cannot be replayed as a desired one, if it cannot."""
        if not self._stored_whole():
            return "goals that are pictures or texts are not stored exactly: give them as numbers"
        if not (self._same_form() and self._same_origins()):
            return (
                f"an achieved goal of {self.achieved.space} cannot stand for a desired one of "
                f"{self.desired.space}: give both the same space"
            )
        return None

    def _stored_whole(self) -> bool:
        found = [*self.achieved.leaves.values(), *self.desired.leaves.values()]
        return bool(found) and all(leaf.decode is not None or leaf.layout.code_grids for leaf in found)

    def _same_form(self) -> bool:
        first, second = (
            {path: (leaf.layout.sizes, leaf.layout.categories) for path, leaf in goal.leaves.items()}
            for goal in (self.achieved, self.desired)
        )
        return first == second

    def _same_origins(self) -> bool:
        """A row holds a code less its space's start, and a number far from 0 less its lower bound."""
        for path, _ in leaves(self.achieved.space):
            first, second = self.achieved.leaves[path], self.desired.leaves[path]
            zeros = np.zeros((1, sum(first.layout.sizes)))
            if first.decode and second.decode and (first.decode(zeros) != second.decode(zeros)).any():
                return False
        return True
