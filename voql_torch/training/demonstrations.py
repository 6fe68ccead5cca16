"""Adds logged episodes and whole datasets to an agent."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

from voql_torch.environments.datasets import MinariSource
from voql_torch.environments.demonstration_units import Units
from voql_torch.environments.logged import Logged
from voql_torch.training.interaction import Interaction
from voql_torch.training.journal import Journal


def add_episode(interaction: Interaction, logged: Logged, normalised: bool | None) -> None:
    units = Units(interaction.envs, interaction.task, normalised)
    interaction.encoded(logged)
    units.see(logged)
    units.settle()
    interaction.replay(units.convert(logged))


def add_dataset(
    interaction: Interaction,
    journal: Journal,
    dataset: Any,
    normalised: bool | None = None,
    between: Callable[[], None] = lambda: None,
) -> None:
    """Reads it twice: to check every episode, and then to store each. After an interruption it goes on.

    Args:
        between: called before each episode is handled. It may raise, to stop there.
    """
    source = MinariSource(dataset, interaction.envs, interaction.task)
    units, numbers = Units(interaction.envs, interaction.task, normalised), count()

    def check(logged: Logged) -> None:
        between()
        interaction.encoded(logged)
        units.see(logged)

    def store(logged: Logged) -> None:
        between()
        if next(numbers) == journal.unfinished[source.name]:
            with _ctrl_c_put_off():
                interaction.replay(units.convert(logged))
                journal.unfinished[source.name] += 1

    source.for_each(check)
    units.settle(absorb=source.name not in journal.unfinished)
    journal.unfinished.setdefault(source.name, 0)
    source.for_each(store)
    del journal.unfinished[source.name]
    journal.datasets.append(source.name)


@contextmanager
def _ctrl_c_put_off() -> Iterator[None]:
    """Until the block ends or a second one comes. A handler of the caller's is left alone."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler))
    try:
        yield
    finally:
        pressed = signal.signal(signal.SIGINT, signal.default_int_handler) is signal.default_int_handler
    if pressed:
        raise KeyboardInterrupt
