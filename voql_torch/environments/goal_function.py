"""Asks `compute_reward`, and watches whether its batches are right and its answers stay the same."""

import copy
import math
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from voql_torch.data.store import Array
from voql_torch.environments.goal_spaces import GoalSpaces
from voql_torch.environments.reward_source import Compute, SpareMember, frozen
from voql_torch.spaces.observations import unbatch


@dataclass(frozen=True)
class FunctionChecks:
    tolerance: float = 1e-5
    """Two rewards are the same if they are within this times (1 + their size)."""
    batch_relative: float = 1e-4
    batch_absolute: float = 1e-6
    """A batch's rewards are those of single calls if they are within this share of them, plus this much."""
    first_pairs: int = 4096
    """Whole batches are compared with single calls until this many pairs of goals have agreed."""
    later_share: float = 0.005
    """Then whole batches make up this share of the pairs. Of the others, the extremes are compared."""
    probes: int = 8
    """This many earlier questions are asked again in each round."""
    probe_every: int = 32
    """The steps between rounds. Before that many steps, there is one at each power of two."""
    doubt_kept: float = 0.8
    """A round with another answer adds 1 to the doubt, and each round keeps this share of it."""
    most_doubt: float = 1.5
    """Above this the function reads the simulator. One change, as in a curriculum, stays below it."""


CHECKS = FunctionChecks()
Answer = float | Exception


@dataclass
class Manner:
    """How the function must be asked."""

    singly: bool = False
    """It has refused a batch, or answered one wrongly."""
    frozen: bool = False
    """Only a copy of the environment from before a step gives that step's reward."""


@dataclass
class _Probe:
    question: tuple[Any, Any, Mapping[str, Any]]
    answer: Answer


class GoalFunction:
    def __init__(self, compute: Compute, spaces: GoalSpaces) -> None:
        self.compute, self.spaces = compute, spaces
        self.forget()

    def forget(self) -> None:
        self.manner = Manner()
        self._twin: Compute | None = None
        self._probes: deque[_Probe] = deque(maxlen=CHECKS.probes)
        self._steps = self._pairs = self._compared = 0
        self._doubt = 0.0

    def __getstate__(self) -> dict[str, Any]:
        """Copying the frozen environment could start a simulator."""
        return vars(self) | {"_twin": None}

    def close(self) -> None:
        if isinstance(self.compute, SpareMember):
            self.compute.close()

    def reopen(self) -> bool:
        """After an error: whether the function now has a simulator that it lacked."""
        with suppress(Exception):
            return isinstance(self.compute, SpareMember) and self.compute.open()
        return False

    def one(self, achieved: Any, desired: Any, info: Mapping[str, Any]) -> Answer:
        """A finite number, or what went wrong."""
        return _answer(self._function(), achieved, desired, info)

    def many(self, achieved: Array, desired: Array, infos: Sequence[Mapping[str, Any]]) -> Array:
        """For goals as parts of rows. It raises the error of a single call."""
        count = len(infos)
        rewards = None if self.manner.singly or count == 1 else self._batch(achieved, desired, infos)
        self._pairs += count
        if rewards is not None and self._compared >= CHECKS.first_pairs + CHECKS.later_share * self._pairs:
            places = [int(rewards.argmin()), int(rewards.argmax())]
            some = self._singly(achieved[places], desired[places], [infos[i] for i in places])
            if _agree(rewards[places], some):
                return rewards
        right = self._singly(achieved, desired, infos)
        if rewards is not None and _agree(rewards, right):
            self._compared += count
            return rewards
        if count > 1:
            self.manner.singly = True
        return right

    def freeze_for(self, achieved: Any, desired: Any, info: Mapping[str, Any], paid: float) -> bool:
        """Uses the frozen copy from now on, if that gives the step's real reward."""
        if self.manner.frozen or not same(_answer(self._frozen(), achieved, desired, info), paid):
            return False
        self.manner.frozen = True
        self._probes.clear()
        return True

    def reads_simulator(self, achieved: Any, desired: Any, info: Mapping[str, Any]) -> bool:
        """Call it at each step. Now and then it asks earlier questions again, and adds this step's."""
        self._steps += 1
        if self._steps % CHECKS.probe_every and self._steps.bit_count() > 1:
            return False
        self._frozen()
        changed = False
        for probe in self._probes:
            before, probe.answer = probe.answer, self.one(*copy.deepcopy(probe.question))
            changed |= isinstance(before, float) and not same(probe.answer, before)
        self._doubt = CHECKS.doubt_kept * self._doubt + (1 if changed else 0)
        for goal in (desired, achieved):
            question = copy.deepcopy(achieved), copy.deepcopy(goal), copy.deepcopy(info)
            self._probes.append(_Probe(question, self.one(*copy.deepcopy(question))))
        return self._doubt > CHECKS.most_doubt

    def _function(self) -> Compute:
        return self._frozen() if self.manner.frozen else self.compute

    def _frozen(self) -> Compute:
        self._twin = self._twin or frozen(self.compute) or self.compute
        return self._twin

    def _batch(self, achieved: Array, desired: Array, infos: Sequence[Mapping[str, Any]]) -> Array | None:
        goals = self.spaces.achieved.batch(achieved), self.spaces.desired.batch(desired)
        try:
            rewards = np.array(self._function()(*goals, np.asarray(infos)), float).reshape(len(infos))
        except Exception:
            return None
        return rewards if np.isfinite(rewards).all() else None

    def _singly(self, achieved: Array, desired: Array, infos: Sequence[Mapping[str, Any]]) -> Array:
        spaces = self.spaces
        first, second = spaces.achieved.batch(achieved), spaces.desired.batch(desired)
        rewards = np.empty(len(infos))
        for i, info in enumerate(infos):
            goals = unbatch(spaces.achieved.space, first, i), unbatch(spaces.desired.space, second, i)
            answer = self.one(*goals, info)
            if isinstance(answer, Exception) and self.reopen():
                answer = self.one(*goals, info)
            if isinstance(answer, Exception):
                raise answer
            rewards[i] = answer
        return rewards


def same(answer: Answer, reward: float) -> bool:
    return isinstance(answer, float) and abs(answer - reward) <= CHECKS.tolerance * (1 + abs(reward))


def _answer(compute: Compute, achieved: Any, desired: Any, info: Mapping[str, Any]) -> Answer:
    try:
        reward = float(np.asarray(compute(achieved, desired, info)).item())
    except Exception as error:
        return error
    return reward if math.isfinite(reward) else ValueError(f"the reward is {reward}")


def _agree(batch: Array, singles: Array) -> bool:
    return bool(
        (np.abs(batch - singles) <= CHECKS.batch_absolute + CHECKS.batch_relative * np.abs(singles)).all()
    )
