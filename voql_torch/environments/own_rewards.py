"""The environment's own rewards, before a wrapper normalised them. Reports are in these units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voql_torch.environments.normalisers import Normaliser, find_normalisers, read
from voql_torch.environments.view import Environments


@dataclass(frozen=True)
class _Rounding:
    """A reward that is worked back is rounded, so that a return of 1 reaches a target of 1."""

    single: int = 6
    """The significant digits that are kept of a float32."""
    double: int = 12
    """And of a float64."""
    chosen: int = 4
    """A number with at most this many was chosen by someone, and did not come from a division."""


_ROUNDING = _Rounding()


class OwnRewards:
    """Call `before_step` before each step, and `of` after it."""

    def __init__(self, envs: Environments) -> None:
        found = find_normalisers(envs, "reward")
        self._baselines = [one for one in found if one.is_baselines]
        # Each group is one layer of gymnasium's: around the vector, or else around each environment.
        around_vector = [one for one in found if envs.is_vector and one.member is None]
        self._layers = [_Layer([one], "accumulated_reward") for one in around_vector if not one.is_baselines]
        if singles := [one for one in found if one not in around_vector]:
            self._layers.append(_Layer(singles, "discounted_reward"))

    def before_step(self) -> None:
        for layer in self._layers:
            layer.before = layer.discounted_returns()

    def of(self, rewards: Any, terminated: Any) -> NDArray[np.float64]:
        """Both have a number for each environment."""
        own = np.array(rewards, float)
        for normaliser in self._baselines:
            if len(original := normaliser.get("old_reward")):
                own = np.array([float(str(reward)) for reward in original])  # 0.1 in float32 is 0.1.
        for layer in self._layers:
            layer.undo(own, np.asarray(terminated, bool))
        return own


class _Layer:
    """NormalizeReward divides by the spread of a discounted return, which it keeps in `attribute`."""

    def __init__(self, normalisers: list[Normaliser], attribute: str) -> None:
        self._normalisers, self._attribute = normalisers, attribute
        self._discounts, self._epsilons = read(normalisers, "gamma"), read(normalisers, "epsilon")
        self.before = self.discounted_returns()

    def discounted_returns(self) -> list[NDArray[Any]]:
        return [np.array(value).ravel() for value in read(self._normalisers, self._attribute)]

    def undo(self, rewards: NDArray[np.float64], terminated: NDArray[np.bool_]) -> None:
        """In place."""
        statistics, after = read(self._normalisers, "return_rms"), self.discounted_returns()
        for i, normaliser in enumerate(self._normalisers):
            spread = float(np.sqrt(statistics[i].var + self._epsilons[i]))
            for member, (old, new) in enumerate(
                zip(self.before[i], after[i], strict=True), normaliser.member or 0
            ):
                seen = float(rewards[member])
                own = _rounded(seen * spread, single=float(np.float32(seen)) == seen)
                if seen and new and is_round(seen):
                    # A wrapper further out has clipped it. The discounted return took all of it.
                    added = new if terminated[member] else new - self._discounts[i] * old
                    own = _rounded(float(added), single=True) if added / own > 1 else own
                rewards[member] = own


def is_round(number: float) -> bool:
    """Whether it is a short decimal, at least in float32, as a normalised number hardly ever is."""
    return bool(np.float32(f"{number:.{_ROUNDING.chosen}g}") == np.float32(number))


def _rounded(number: float, single: bool) -> float:
    return float(f"{number:.{_ROUNDING.single if single else _ROUNDING.double}g}")
