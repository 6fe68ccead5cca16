"""A GoalEnv's `compute_reward`, checked against the rewards that are really paid."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from voql_torch.environments.view import Environments
from voql_torch.errors import warn
from voql_torch.spaces.observations import SpaceEncoder

Array = NDArray[Any]
KEYS = "achieved_goal", "desired_goal"


@dataclass(frozen=True)
class RewardChecks:
    tolerance: float = 1e-5
    """A reward is the one that was paid if it is within this times (1 + its size)."""
    batch_relative: float = 1e-4
    batch_absolute: float = 1e-6
    """A batch's rewards are those of single calls if they are within this share of them, plus this much."""
    largest_info: int = 256
    """An entry of `info` with more numbers than this is not stored."""


CHECKS = RewardChecks()


def find_reward(envs: Environments) -> Callable[..., Any] | None:
    """The outermost `compute_reward`, if the observation has both goals."""
    space, env = envs.observation_space, envs.env
    if not (isinstance(space, spaces.Dict) and all(key in space.spaces for key in KEYS)):
        return None
    if envs.is_vector and (members := getattr(env.unwrapped, "envs", None)):
        env = members[0]
    elif envs.is_vector and hasattr(vector := env.unwrapped, "call"):
        # Asking a worker process for an attribute that it lacks, or an error in it, would shut it down.
        has = all(vector.call("has_wrapper_attr", "compute_reward"))
        return _in_one_process(vector) if has else None
    if hasattr(env, "has_wrapper_attr") and env.has_wrapper_attr("compute_reward"):
        return env.get_wrapper_attr("compute_reward")
    return getattr(env.unwrapped, "compute_reward", None)


def _in_one_process(vector: Any) -> Callable[..., Any]:
    """From a copy of a member, made as the vector itself makes one to read its spaces."""
    if not hasattr(vector, "env_fns"):
        return lambda *arguments: vector.call("compute_reward", *arguments)[0]
    return vector.env_fns[0]().get_wrapper_attr("compute_reward")


def goal_places(encoder: SpaceEncoder) -> dict[str, Any]:
    """Where each goal lies in a row. It is empty unless one can be written in place of the other."""
    achieved, desired = map(encoder.part, KEYS)
    if achieved is None or desired is None or achieved[1].decode is None:
        return {}
    kinds = [(type(leaf), leaf.layout.sizes, leaf.layout.categories) for _, leaf in (achieved, desired)]
    return (
        dict(zip(KEYS, (tuple(achieved[0]), tuple(desired[0])), strict=True)) if kinds[0] == kinds[1] else {}
    )


@dataclass
class Verdict:
    """What the steps so far have shown of `compute_reward`."""

    wrong: bool = False
    uses_goal: bool = False
    info: dict[str, list[int]] = field(default_factory=dict)
    """If it needs the step's `info`, the shape of each entry that is stored for it."""


class Goals:
    """Called as a `GoalReward`."""

    def __init__(self, compute: Callable[..., Any], encoder: SpaceEncoder) -> None:
        self.compute, self.verdict = compute, Verdict()
        self._decoders: list[Any] = [part[1].decode for part in map(encoder.part, KEYS) if part is not None]

    @property
    def usable(self) -> bool:
        return self.verdict.uses_goal and not self.verdict.wrong

    def check(self, observation: Any, reward: float, info: Mapping[str, Any]) -> Array | None:
        """Compares one step's reward, and returns what must be stored of its `info`, if anything."""
        verdict, (achieved, desired) = self.verdict, (observation[key] for key in KEYS)
        if verdict.wrong:
            return None
        packed = self._packed(info)
        found = self._one(achieved, desired, self._unpacked(packed))
        if not _same(found, reward):
            verdict.info |= {key: list(np.shape(value)) for key, value in info.items() if _is_numeric(value)}
            packed = self._packed(info)
            found = self._one(achieved, desired, self._unpacked(packed))
        if not _same(found, reward):
            verdict.wrong = True
            warn(
                f"hindsight goals are off: a step paid {reward:g}, but compute_reward gave {found!r} for its "
                "goals and the numbers in its info. A wrapper that changes rewards or goals needs a "
                "compute_reward of its own. hindsight_goals=False silences this"
            )
        elif not verdict.uses_goal:
            other = self._one(achieved, achieved, self._unpacked(packed))
            verdict.uses_goal = isinstance(other, float) and not _same(other, reward)
        return packed

    def __call__(self, achieved: Array, desired: Array, infos: Array) -> Array:
        """In one batch if that gives the right shape, and the same as single calls at a few places."""
        first, second = (
            decode(part) for decode, part in zip(self._decoders, (achieved, desired), strict=True)
        )
        given = (
            np.array([self._unpacked(row) for row in infos]) if self.verdict.info else np.full(len(infos), {})
        )

        def singly(places: Any) -> Array:
            return np.array([self.compute(first[i], second[i], given[i]) for i in places], float).ravel()

        try:
            rewards = np.asarray(self.compute(first, second, given), float).reshape(len(infos))
        except Exception:
            return singly(range(len(infos)))
        places = np.array([rewards.argmin(), rewards.argmax(), len(rewards) // 2, -1])
        right = np.allclose(rewards[places], singly(places), CHECKS.batch_relative, CHECKS.batch_absolute)
        return rewards if right else singly(range(len(infos)))

    def state(self) -> dict[str, Any]:
        return asdict(self.verdict)

    def _one(self, achieved: Any, desired: Any, info: Mapping[str, Any]) -> float | Exception:
        try:
            return float(np.asarray(self.compute(achieved, desired, info)).item())
        except Exception as error:
            return error

    def _packed(self, info: Mapping[str, Any]) -> Array | None:
        """Each entry is a flag that it is there, and then its numbers."""
        parts = []
        for key, shape in self.verdict.info.items():
            there = _is_numeric(info.get(key)) and list(np.shape(info[key])) == shape
            parts.append(np.append(there, np.ravel(info[key]) if there else np.zeros(shape)))
        return np.concatenate(parts) if parts else None

    def _unpacked(self, row: Array | None) -> dict[str, Any]:
        info, start = {}, 0
        for key, shape in self.verdict.info.items():
            end = start + 1 + int(np.prod(shape))
            if row is not None and end <= len(row) and row[start]:
                info[key] = row[start + 1 : end].reshape(shape)[()]
            start = end
        return info


def _is_numeric(value: Any) -> bool:
    plain = isinstance(value, numbers.Real | np.bool_ | np.ndarray)
    return plain and np.asarray(value).dtype.kind in "biuf" and np.size(value) <= CHECKS.largest_info


def _same(found: float | Exception, paid: float) -> bool:
    return isinstance(found, float) and abs(found - paid) <= CHECKS.tolerance * (1 + abs(paid))
