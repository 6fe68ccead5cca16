"""The parts of an action, as the learner sees them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

POINTS = 33
"""A real component's value is maximised over this many evenly spaced points."""


@dataclass(frozen=True)
class Components:
    """Finite components, and after them real ones on [−1, 1].

    If there is just one and it is finite, its choices are the joint actions, and an action is an index.
    Otherwise an action is a float32 array with an entry for each component: an index, or a real number.
    """

    sizes: tuple[int, ...]
    """How many choices each finite component has."""
    real: int = 0

    @property
    def joint(self) -> bool:
        return len(self.sizes) == 1 and not self.real

    @property
    def shape(self) -> tuple[int, int]:
        """(P, M) of an array of values or of a mask: the components, and the most choices that one has.

        A component with fewer choices repeats its last.
        """
        return len(self.sizes) + self.real, max(*self.sizes, POINTS if self.real else 1, 1)


class Meanings(NamedTuple):
    """What the choices stand for in the environment."""

    values: NDArray[Any] | None
    """(P, M, W): the W numbers of each choice of each component. None if the actions are not numbers."""
    places: NDArray[Any]
    """For each of an action's numbers in the order of its space, where it lies among the P·W chosen."""
    shape: tuple[int, ...]
    """The shape of an action. That of a Tuple or a Dict is flat."""
    grid: NDArray[Any] | None
    """(A, P): each component's choice in every joint action of a coarse grid, if those are few enough."""
