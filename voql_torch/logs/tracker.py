"""Hands the log's scalars to a function of the user's, for a tracker such as MLflow."""

import inspect
from collections.abc import Iterable, Mapping
from contextlib import suppress

from voql_torch.errors import VOQLError, warn
from voql_torch.logs.records import OnMetrics


class Tracker:
    """Weights & Biases drops whatever comes for an earlier step, so the steps here never go back."""

    def __init__(self, function: OnMetrics, step: int) -> None:
        if isinstance(function, type) or not callable(function) or not _takes_two(function):
            raise VOQLError(f"on_metrics must be a function of (metrics, step), not {function!r}")
        self._function, self._step, self._warned = function, step, False
        self._reached: dict[str, int] = {}

    def send(self, points: Iterable[tuple[int, Mapping[str, float]]]) -> None:
        """One call for each step. As in the event file, a tag takes only later steps than its last."""
        calls: dict[int, dict[str, float]] = {}
        for step, values in points:
            if new := {
                tag: float(value) for tag, value in values.items() if self._reached.get(tag, -1) < step
            }:
                self._reached |= dict.fromkeys(new, step)
                self._step = max(self._step, int(step))
                calls.setdefault(self._step, {}).update(new)
        for step, values in calls.items():
            try:
                self._function(values, step)
            except Exception as error:
                # A server that is down for a moment must not end a run, or keep it from being saved.
                if not self._warned:
                    self._warned = True
                    warn(
                        f"on_metrics raised {error!r} at step {step:,}: training goes on, and so do the calls"
                    )


def _takes_two(function: OnMetrics) -> bool:
    with suppress(ValueError):  # Some built-in functions have no signature.
        try:
            inspect.signature(function).bind({}, 0)
        except TypeError:
            return False
    return True
