"""Copies of an environment in processes of their own, which are replaced if they crash.

gymnasium's AsyncVectorEnv dies of Ctrl-C, cannot replace a member, and cannot let one wait for the others.
"""

import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import CloudpickleWrapper, batch_space, iterate

from voql_torch.environments.worker import PATIENCE, STOP_SIGNALS, Description, Reply, serve
from voql_torch.errors import VOQLError, warn
from voql_torch.seeding import derive

Request = tuple[str, tuple[Any, ...]]
"""The name of a copy's method, and its arguments."""
_STATISTICS = ("obs_rms", "return_rms")
"""The attributes of running normalisation, which a replacement takes over."""


@dataclass(frozen=True)
class Crashes:
    most_in_a_row: int = 3
    """A copy is given up at this many crashes without a finished episode between them."""


CRASHES = Crashes()


class CopyError(OSError):
    """A copy cannot be started, or keeps crashing. `__notes__` holds its traceback, if it left one."""


class Copies(VectorEnv[Any, Any, Any]):
    """A vector with next-step autoreset, whose `info` is a list with a dict for each member.

    Attributes:
        member_recipe: what rebuilds one member. See `recipe_of`.
        lost: the members whose last `step` was no transition, but the first reset of a replacement.
        failure: why the vector has given up, if it has.
    """

    autoreset_mode = "NextStep"

    def __init__(self, make: Callable[[], gym.Env[Any, Any]], count: int) -> None:
        self.env_fns, self.num_envs = [make] * count, count
        self.lost: list[int] = []
        self.failure: CopyError | None = None
        self._copies: list[_Process] = []
        self._autoreset_envs, self._resting, self._replaced = np.zeros((3, count), bool)
        self._crashes, self._replacements = [0] * count, 0
        self._seed: int | None = None
        self._statistics: dict[str, list[Any]] = {}
        self._observations: list[Any] = [None] * count
        self._infos: list[Any] = [{}] * count
        try:
            self._describe(self._start())
        except BaseException:
            self.close()
            raise

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, Any]:
        self._seed = seed
        answers = self._ask_all([("reset", (None if seed is None else seed + i,)) for i in self._members])
        self._observations, self._infos = map(list, zip(*answers, strict=True))
        self._autoreset_envs[:] = self._resting[:] = self._replaced[:] = False
        return self._batch(), list(self._infos)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        """A member that rests repeats its last observation and `info`, with no reward."""
        requests: dict[int, Request] = {}
        for i, action in enumerate(iterate(self.action_space, actions)):
            if not (self._resting[i] or self._replaced[i]):
                requests[i] = ("reset", (None,)) if self._autoreset_envs[i] else ("step", (action,))
        rewards, (terminated, truncated) = np.zeros(self.num_envs), np.zeros((2, self.num_envs), bool)
        for i, reply in self._exchange(requests).items():
            if reply is None or reply.kind == "error":
                self._replace(i, reply)
            elif requests[i][0] == "reset":
                self._observations[i], self._infos[i] = reply.value
            else:
                self._observations[i], reward, terminated[i], truncated[i], self._infos[i] = reply.value
                rewards[i] = _number(reward)
        self.lost = np.flatnonzero(self._replaced & ~self._resting).tolist()
        for i in self.lost:
            self._observations[i], self._infos[i] = self._first_reset(i)
        self._autoreset_envs[:] = False
        self.end(terminated | truncated)
        return self._batch(), rewards, terminated, truncated, list(self._infos)

    def end(self, members: Any) -> None:
        """Ends the episodes of the members that are flagged: their next step is a reset."""
        for i in np.flatnonzero(members).tolist():
            self._autoreset_envs[i], self._crashes[i] = True, 0

    def rest(self, members: Any) -> None:
        """The members that are flagged take no step until the next `reset`."""
        self._resting |= np.asarray(members, bool)

    def call(self, name: str, *arguments: Any) -> list[Any]:
        answers = self._ask_all([("call", (name, *arguments))] * self.num_envs)
        if name in _STATISTICS:
            self._statistics[name] = answers
        return answers

    def set_attr(self, name: str, values: Sequence[Any]) -> None:
        self._ask_all([("set", (name, value)) for value in values])

    def close_extras(self, **_: Any) -> None:
        for copy in self._copies:
            copy.pipe.close()
        deadline = time.monotonic() + PATIENCE.closing_seconds
        for copy in self._copies:
            copy.end(deadline)

    @property
    def _members(self) -> range:
        return range(self.num_envs)

    def _start(self) -> Description:
        for make in self.env_fns:
            self._copies.append(_Process(make))
        requests: dict[int, Request] = dict.fromkeys(self._members, ("open", ()))
        descriptions = []
        for i, reply in self._exchange(requests).items():
            if reply is None or reply.kind == "error":
                raise VOQLError(
                    f"copy {i + 1} of {self.num_envs} of the environment cannot be made "
                    f"({self._copies[i].cause(reply)}): if the simulator allows fewer, lower num_envs"
                )
            descriptions.append(reply.value)
        return descriptions[0]

    def _describe(self, member: Description) -> None:
        self.single_observation_space = member.observation_space
        self.single_action_space = member.action_space
        self.observation_space = batch_space(member.observation_space, self.num_envs)
        self.action_space = batch_space(member.action_space, self.num_envs)
        self.metadata, self.member_recipe, self.member_clips_to = {}, member.recipe, member.clips_to
        if member.made_with is not None:
            arguments = dict(member.made_with["kwargs"])
            limit = arguments.pop("max_episode_steps")
            self.spec = EnvSpec(
                member.made_with["id"],
                reward_threshold=member.reward_threshold,
                max_episode_steps=None if limit == -1 else limit,
                kwargs=arguments,
            )

    def _batch(self) -> Any:
        return _stacked(self.single_observation_space, self._observations)

    def _exchange(self, requests: Mapping[int, Request]) -> dict[int, Reply | None]:
        """The copies work at once. None stands for one that has died."""
        if self.failure is not None:
            raise self.failure
        for i, request in requests.items():
            self._copies[i].send(request)
        replies = {i: self._copies[i].receive() for i in requests}
        for reply in filter(None, replies.values()):
            for message in reply.warnings:
                warn(message)
            if reply.kind == "refusal":
                raise VOQLError(reply.value)
        return replies

    def _ask_all(self, requests: Sequence[Request]) -> list[Any]:
        """A copy that has died is replaced and asked again. An exception in one is raised here."""
        answers = []
        for i, reply in self._exchange(dict(enumerate(requests))).items():
            while reply is None:
                self._replace(i, reply)
                reply = self._exchange({i: requests[i]})[i]
            if reply.kind == "error":
                raise _error(f"copy {i + 1} of the environment failed ({reply.value})", reply)
            answers.append(reply.value)
        return answers

    def _first_reset(self, member: int) -> tuple[Any, Any]:
        while True:
            seed = None if self._seed is None else derive(self._seed, "replacement", self._replacements)
            reply = self._exchange({member: ("reset", (seed,))})[member]
            if reply is not None and reply.kind == "answer":
                self._replaced[member] = False
                return reply.value
            self._replace(member, reply)

    def _replace(self, member: int, reply: Reply | None) -> None:
        """Starts a new process for a copy that has died or raised an exception, or else gives up."""
        while reply is None or reply.kind != "answer":
            old = self._copies[member]
            old.end(time.monotonic() + PATIENCE.closing_seconds)
            self._crashes[member] += 1
            name, cause = f"copy {member + 1} of the environment", old.cause(reply)
            if (crashes := self._crashes[member]) >= CRASHES.most_in_a_row:
                self.failure = _error(f"{name} crashed {crashes} times in a row ({cause})", reply)
                raise self.failure
            warn(f"{name} crashed ({cause}): a new one takes its place, and its episode's steps are kept")
            new = self._copies[member] = _Process(self.env_fns[member])
            new.send(("open", ()))
            reply = new.receive()
        self._replaced[member], self._replacements = True, self._replacements + 1
        for name, values in self._statistics.items():
            self._exchange({member: ("set", (name, values[member]))})


class _Process:
    def __init__(self, make: Callable[[], gym.Env[Any, Any]]) -> None:
        # A fork would share this process's threads, its simulator's handles and its lock on the run.
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        self._process = context.Process(
            target=serve, args=(CloudpickleWrapper(make).__getstate__(), other_end)
        )
        with other_end, _signals_held():
            self._process.start()

    def send(self, request: Request) -> None:
        with suppress(OSError):  # `receive` finds out.
            self.pipe.send(request)

    def receive(self) -> Reply | None:
        try:
            # A simulator that the copy has forked can hold the pipe open after the copy's death.
            while not self.pipe.poll(1.0):
                if not self._process.is_alive():
                    return None
            return self.pipe.recv()
        except (EOFError, OSError):
            return None

    def end(self, deadline: float) -> None:
        """Lets it close its simulator, until this `time.monotonic`."""
        self.pipe.close()
        self._process.join(max(0.0, deadline - time.monotonic()))
        self._process.kill()
        self._process.join()

    def cause(self, reply: Reply | None) -> str:
        """Why it did not answer."""
        if reply is not None:
            return str(reply.value)
        self._process.join(PATIENCE.closing_seconds)
        code = self._process.exitcode or 0
        return (
            f"its process was killed by signal {-code}"
            if code < 0
            else f"its process exited with code {code}"
        )


@contextmanager
def _signals_held() -> Iterator[None]:
    """A new process inherits this, and so survives a Ctrl-C that comes before it has its handlers."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Its own start would let the signals through again.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _error(message: str, reply: Reply | None) -> CopyError:
    error = CopyError(message)
    if reply is not None and reply.details:
        error.add_note(reply.details)
    return error


def _number(reward: Any) -> float:
    try:
        return float(np.asarray(reward, float).item())
    except (TypeError, ValueError):
        raise VOQLError(f"the reward must be one number, not {reward!r}") from None


def _stacked(space: gym.Space[Any], parts: Sequence[Any]) -> Any:
    """As gymnasium batches observations, but with no cast that could hide a wrong value."""
    try:
        if isinstance(space, gym.spaces.Dict):
            return {key: _stacked(own, [part[key] for part in parts]) for key, own in space.items()}
        if isinstance(space, gym.spaces.Tuple):
            return tuple(_stacked(own, [part[i] for part in parts]) for i, own in enumerate(space))
        return tuple(parts) if space.shape is None else np.stack(parts)
    except (TypeError, ValueError, LookupError) as error:
        raise VOQLError(f"the copies' observations do not fit the space {space}: {error!r}") from error
