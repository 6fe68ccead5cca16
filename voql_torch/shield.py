"""Keeps the caller's torch modes away from the agent.

The environment and the callbacks are the caller's code, and run in the caller's modes. So `learn` itself is
not shielded, and everything that it asks of the agent is.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")
_AUTOCAST_DEVICES = ("cpu", "cuda", "xpu")


def shielded(function: Callable[P, T]) -> Callable[P, T]:
    """Runs it with gradients on, inference mode and autocast off, and float32 as the default dtype."""

    @wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        casting = [device for device in _AUTOCAST_DEVICES if torch.is_autocast_enabled(device)]
        usual = torch.is_grad_enabled() and not (casting or torch.is_inference_mode_enabled())
        if usual and _FLOAT32.holds():
            return function(*arguments, **keywords)
        with _FLOAT32.held(), torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
            for device in casting:
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*arguments, **keywords)

    return run


class _DefaultDtype:
    """The default dtype belongs to the whole process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._holders, self._callers = threading.Lock(), 0, torch.float32

    def holds(self) -> bool:
        """Whether float32 is the caller's own default."""
        with self._lock:
            return (self._callers if self._holders else torch.get_default_dtype()) == torch.float32

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._callers = torch.get_default_dtype()
                torch.set_default_dtype(torch.float32)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    torch.set_default_dtype(self._callers)


_FLOAT32 = _DefaultDtype()
