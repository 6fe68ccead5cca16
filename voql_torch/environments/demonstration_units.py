"""Brings logged episodes into the units of the agent's own steps, under running normalisation.

A log may hold raw numbers, or ones that went through a wrapper already. Raw ones are treated as the wrapper
treats the environment's: they count in its statistics, and are then normalised by those.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.wrappers.utils import RunningMeanStd
from numpy.typing import NDArray

from voql_torch.environments.logged import Logged
from voql_torch.environments.normalisation import NormalisingEncoder, statistics_of
from voql_torch.environments.normalisers import Moments, Normaliser, by_key, find_normalisers, is_fresh
from voql_torch.environments.own_rewards import is_round
from voql_torch.environments.task import Task
from voql_torch.environments.view import Environments
from voql_torch.errors import warn


@dataclass(frozen=True)
class _Judgement:
    starts: int = 8
    """A wrapper that has seen nothing is reset this often, to learn what raw first observations are like."""
    outside: float = 0.1
    """With more than this share of its numbers outside the raw space, a log is normalised."""
    doubt: float = 0.1
    """A log-likelihood ratio for each number below this gets a warning."""
    alike: float = 0.1
    """A number that normalising moves by less than this is no evidence either way."""
    usual_clip: float = 10.0
    """Normalised rewards are often clipped to this, so that it is round says nothing."""


_JUDGEMENT = _Judgement()
_NO_PRIOR = 1e-12


class Units:
    """Show it every episode with `see`, then call `settle`, and then `convert` each.

    Args:
        normalised: whether the episodes are normalised already. None judges by their numbers.
    """

    def __init__(self, envs: Environments, task: Task, normalised: bool | None) -> None:
        self._normalised, statistics = normalised, statistics_of(envs, task)
        self._observations = _Observations(envs, task, statistics) if "observation" in statistics else None
        normalisers = find_normalisers(envs, "reward")
        self._rewards = _Rewards(normalisers) if normalisers else None
        self._parts = [part for part in (self._observations, self._rewards) if part is not None]

    def see(self, logged: Logged) -> None:
        for part in self._parts:
            part.see(logged)

    def settle(self, absorb: bool = True) -> None:
        """`absorb` is false if the wrappers have counted these episodes before."""
        normalised = self._normalised
        if self._observations is not None:
            normalised = self._observations.look_normalised() if normalised is None else normalised
            self._observations.settle(normalised, absorb)
        if self._rewards is not None:
            if self._normalised is None:
                normalised = self._rewards.look_normalised(normalised)
            self._rewards.settle(bool(normalised), absorb)

    def convert(self, logged: Logged) -> Logged:
        for part in self._parts:
            logged = part.convert(logged)
        return logged


class _Observations:
    def __init__(self, envs: Environments, task: Task, statistics: dict[str, Any]) -> None:
        self._envs, self._normalisers = envs, find_normalisers(envs, "observation")
        # An encoder that stands in for the wrapper normalises all that it is given.
        self._stands_in = isinstance(task.encoder, NormalisingEncoder)
        self._statistics, self._moments = statistics, by_key(statistics["observation"][0])
        self._samples = {
            key: RunningMeanStd(_NO_PRIOR, own["mean"].shape) for key, own in self._moments.items()
        }
        self._fresh = is_fresh(statistics["observation"][0])
        self._reference = self._raw_starts() if self._fresh else self._moments
        self._evidence: dict[str, list[float]] = defaultdict(list)
        self._normalised = self._misfit = False

    def see(self, logged: Logged) -> None:
        for key, own in self._reference.items():
            values = np.array([single[key] if key else single for single in logged.observations], float)
            if values[0].size % own["mean"].size:
                self._misfit = True
                return
            values = values.reshape(-1, *own["mean"].shape)  # Stacked frames count one by one.
            self._samples[key].update(values)
            self._evidence["whole"].append(bool(values.any() and not (values % 1).any()))
            self._evidence["beyond clip"].append(np.abs(values).max() > self._statistics["clip"])
            self._evidence["outside"].append(_share_outside(values, self._raw_space(key)))
            # A teacher goes where the agent has never been, but both start in the same places.
            self._evidence["ratio"].append(self._log_ratio(values[:1], own))
            if not self._fresh:
                self._evidence["ratio"].append(self._log_ratio(values, own))

    def look_normalised(self) -> bool:
        evidence = self._evidence
        if self._misfit or any(evidence["beyond clip"]) or np.mean(evidence["whole"]) > 0.5:
            return False
        if np.mean(evidence["outside"]) > _JUDGEMENT.outside:
            return True
        if 0 < abs(ratio := np.mean(evidence["ratio"])) < _JUDGEMENT.doubt:
            warn(
                "it is not clear whether the logged observations are normalised already, and they are taken "
                "as raw: say which, with normalised=True or normalised=False"
            )
        return bool(ratio >= _JUDGEMENT.doubt)

    def settle(self, normalised: bool, absorb: bool) -> None:
        self._normalised = normalised
        if normalised or not self._normalisers:
            return
        if self._statistics["after"] is None:
            done = "cannot be normalised" if self._misfit else "are normalised without those"
            warn(
                f"other observation wrappers follow the normalisation, so raw logged observations {done}: "
                "if that matters, log them through the same wrappers and pass normalised=True"
            )
        if absorb and not self._misfit:
            for normaliser in self._normalisers:
                normaliser.absorb(self._samples)
        self._moments = by_key(self._normalisers[0].moments())

    def convert(self, logged: Logged) -> Logged:
        if self._misfit or self._normalised != self._stands_in:
            return logged
        if "" in self._moments:
            return replace(logged, observations=[self._converted(one, "") for one in logged.observations])
        observations = [
            {**one, **{key: self._converted(one[key], key) for key in self._moments}}
            for one in logged.observations
        ]
        return replace(logged, observations=observations)

    def _converted(self, value: Any, key: str) -> NDArray[Any]:
        own, clip = self._moments[key], self._statistics["clip"]
        spread = np.sqrt(own["var"] + self._statistics["epsilon"])
        frames = np.asarray(value, float).reshape(-1, *own["mean"].shape)
        if self._normalised:
            return (frames * spread + own["mean"]).reshape(np.shape(value))
        return (
            np.clip((frames - own["mean"]) / spread, -clip, clip).reshape(np.shape(value)).astype(np.float32)
        )

    def _log_ratio(self, values: NDArray[np.float64], own: Moments) -> float:
        """How much likelier each number is if normalised than if raw, both with a Cauchy's heavy tails."""
        variance = own["var"] + self._statistics["epsilon"]
        telling = np.abs((values - own["mean"]) / np.sqrt(variance) - values) > _JUDGEMENT.alike
        if not self._fresh:
            variance = variance + 1 / own["count"]  # A number that has not varied yet may still do so.
        if_raw = np.log1p((values - own["mean"]) ** 2 / variance) + np.log(variance) / 2
        return float((if_raw - np.log1p(values**2))[telling].mean()) if telling.any() else 0.0

    def _raw_starts(self) -> dict[str, Moments]:
        """The moments of some first observations. The wrappers are left as they were."""
        if not self._normalisers or not self._normalisers[0].get(self._normalisers[0].switch):
            return self._moments
        for start in range(_JUDGEMENT.starts):
            self._envs.example(start * self._envs.count)
        found = self._normalisers[0].moments()
        for normaliser, moments in zip(self._normalisers, self._statistics["observation"], strict=True):
            normaliser.take(moments)
        return by_key(found)

    def _raw_space(self, key: str) -> Any:
        """None if the wrapper is in another process."""
        inner = self._envs.env
        if self._normalisers:
            wrapper = self._normalisers[0].wrapper
            inner = wrapper.venv if self._normalisers[0].is_baselines else getattr(wrapper, "env", None)
        space = getattr(inner, "single_observation_space", getattr(inner, "observation_space", None))
        return space[key] if key and isinstance(space, Mapping) else space


def _share_outside(values: NDArray[np.float64], space: Any) -> float:
    if space is None or space.shape != values.shape[1:]:
        return 0.0
    outside = np.zeros(values.shape, bool) if space.dtype.kind == "f" else values % 1 != 0
    if isinstance(space, spaces.Box):
        single = values.astype(np.float32) if space.dtype == np.float32 else values
        outside |= (single < space.low) | (single > space.high)
    return float(outside.mean())


class _Rewards:
    """They are divided by the spread of a discounted return."""

    def __init__(self, normalisers: list[Normaliser]) -> None:
        self._normalisers, first = normalisers, normalisers[0]
        self._discount, self._epsilon = first.get("gamma"), first.get("epsilon")
        self._clip = getattr(first.wrapper, "clip_reward", np.inf)
        self._returns, self._round = RunningMeanStd(_NO_PRIOR), RunningMeanStd(_NO_PRIOR)
        self._spread: float | None = None

    def see(self, logged: Logged) -> None:
        returns = accumulate(logged.rewards, lambda total, reward: self._discount * total + reward)
        self._returns.update(np.array(list(returns)))
        silent = (0, self._clip, _JUDGEMENT.usual_clip)
        if telling := [is_round(reward) for reward in logged.rewards if abs(reward) not in silent]:
            self._round.update(np.array(telling, float))

    def look_normalised(self, like_observations: bool | None) -> bool:
        if self._round.mean > 0.5:
            return False
        if like_observations is not None:
            return like_observations
        own = self._normalisers[0].moments()
        if is_fresh(own) or not (self._returns.mean or self._returns.var):
            return False
        # Whether the returns are nearer in size to the environment's raw ones, or to its normalised ones.
        size = np.log(self._returns.var + self._returns.mean**2)
        raw = np.log(own["var"] + own["mean"] ** 2 + self._epsilon)
        normalised = bool(abs(size - raw + np.log(own["var"] + self._epsilon)) < abs(size - raw))
        if normalised:
            warn("the logged rewards look normalised already: if they are raw, pass normalised=False")
        return normalised

    def settle(self, normalised: bool, absorb: bool) -> None:
        if normalised:
            return
        if absorb:
            for normaliser in self._normalisers:
                normaliser.absorb({"": self._returns})
        self._spread = float(np.sqrt(self._normalisers[0].moments()["var"] + self._epsilon))

    def convert(self, logged: Logged) -> Logged:
        if self._spread is None:
            return logged
        rewards = np.clip(np.array(logged.rewards) / self._spread, -self._clip, self._clip)
        return replace(logged, rewards=rewards.tolist())
