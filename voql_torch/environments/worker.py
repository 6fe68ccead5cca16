"""One copy of an environment, in a process of its own. This imports no torch, so a copy starts quickly."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, Literal, NamedTuple

import gymnasium as gym

from voql_torch.environments import adapters
from voql_torch.environments.registry import made_with, recipe_of
from voql_torch.errors import VOQLError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@dataclass(frozen=True)
class Patience:
    closing_seconds: float = 5.0
    """A copy has this long to close its simulator, and is then ended."""
    resets: int = 3
    """A reset without a seed is tried this many times."""


PATIENCE = Patience()


class Reply(NamedTuple):
    kind: Literal["answer", "refusal", "error"]
    """A refusal is a VOQLError."""
    value: Any
    """The answer, or else the cause in one line."""
    details: str = ""
    """An error's traceback."""
    warnings: tuple[str, ...] = ()


class Description(NamedTuple):
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]
    recipe: dict[str, Any] | None
    made_with: dict[str, Any] | None
    reward_threshold: float | None
    clips_to: gym.Space[Any] | None
    """The action space inside a ClipAction."""


def serve(make: bytes, pipe: Connection) -> None:
    """Answers each (name of a method of `_Copy`, arguments), until the pipe closes."""
    _leave_signals_to_the_parent()
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    copy, raised = _Copy(make), list[str]()
    warnings.showwarning = lambda message, *_, **__: raised.append(str(message))
    with suppress(EOFError, OSError):
        while True:
            name, arguments = pipe.recv()
            reply = _reply(getattr(copy, name), arguments)._replace(warnings=tuple(raised))
            raised.clear()
            pipe.send_bytes(_packed(reply))
    copy.close()


class _Copy:
    def __init__(self, make: bytes) -> None:
        self._make = make
        self.env: Any = None

    def open(self) -> Description:
        env = self.env = pickle.loads(self._make)()
        threshold = getattr(env.spec, "reward_threshold", None)
        spaces = env.observation_space, env.action_space
        return Description(*spaces, recipe_of(env), made_with(env), threshold, _clips_to(env))

    def reset(self, seed: int | None) -> tuple[Any, dict[str, Any]]:
        for _ in range(PATIENCE.resets - 1 if seed is None else 0):
            with suppress(Exception):
                return self._reset(None)
        return self._reset(seed)

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observation, reward, terminated, truncated, info = adapters.step(self.env, action)
        return observation, reward, terminated, truncated, self._sent(info, with_mask=not terminated)

    def call(self, name: str, *arguments: Any) -> Any:
        if (name, *arguments[:1]) == ("has_wrapper_attr", "action_masks"):
            return False  # The mask comes with each `info`.
        value = self.env.get_wrapper_attr(name)
        return value(*arguments) if callable(value) else value

    def set(self, name: str, value: Any) -> None:
        self.env.set_wrapper_attr(name, value)

    def close(self) -> None:
        if self.env is not None:
            self.env.close()

    def _reset(self, seed: int | None) -> tuple[Any, dict[str, Any]]:
        observation, info = adapters.reset(self.env, seed, self.env.observation_space)
        return observation, self._sent(info, with_mask=True)

    def _sent(self, info: Any, with_mask: bool) -> dict[str, Any]:
        """Without what cannot leave this process, such as a handle on the simulator."""
        sent = {key: value for key, value in (info or {}).items() if _is_picklable(value)}
        if with_mask and sent.get("action_mask") is None and self.env.has_wrapper_attr("action_masks"):
            sent["action_mask"] = self.call("action_masks")
        return sent


def _clips_to(env: Any) -> gym.Space[Any] | None:
    space = None
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.ClipAction):
            space = env.env.action_space
        env = env.env
    return space


def _reply(method: Callable[..., Any], arguments: tuple[Any, ...]) -> Reply:
    try:
        return Reply("answer", method(*arguments))
    except VOQLError as error:
        return Reply("refusal", str(error))
    except Exception as error:
        return Reply("error", f"{type(error).__name__}: {error}".partition("\n")[0], traceback.format_exc())


def _packed(reply: Reply) -> bytes:
    try:
        return pickle.dumps(reply)
    except Exception as error:
        cause = f"the environment's spaces or results cannot go to another process ({error}): use num_envs=1"
        return pickle.dumps(Reply("refusal", cause))


def _is_picklable(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


def _leave_signals_to_the_parent() -> None:
    """It finishes the episodes and saves, and needs the copies for that."""
    if hasattr(os, "setsid"):
        os.setsid()  # So a terminal's Ctrl-C reaches neither this process nor a simulator that it starts.
    for number in STOP_SIGNALS:
        # A job scheduler signals every process. SIG_IGN would pass on to a simulator, which must be closable.
        signal.signal(number, lambda *_: None)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def _end_with_the_parent() -> None:
    """Also if the simulator hangs in a step, and so never finds the pipe closed."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    time.sleep(PATIENCE.closing_seconds)
    os._exit(1)
