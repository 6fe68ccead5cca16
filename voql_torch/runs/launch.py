"""Starts and resumes runs. The settings are on disk before torch is imported, which takes seconds."""

from collections.abc import Collection, Mapping
from typing import Any

from voql_torch.checks import PositiveInt, coerce
from voql_torch.errors import VOQLError
from voql_torch.runs.folder import Result, RunFolder
from voql_torch.runs.settings import RunSettings
from voql_torch.system import quoted

FIXED = {
    "seed": "it has decided every random draw so far",
    "preset": "the agent was built from it",
    "dataset": "it is added before the first step",
}
"""The run's own settings that cannot change, with the reasons. training/changes.py has the agent's."""
_MACHINE = ("device", "threads", "num_envs", "checkpoint_seconds")
"""A job script may give these every time, also to a run that turns out to be finished."""


def start(folder: RunFolder, settings: RunSettings, progress: bool = False) -> Result:
    """Trains a new run. One that is refused before it has a checkpoint leaves nothing behind."""
    discarded = False
    try:
        with folder.locked():
            folder.check_free()
            folder.write_settings(settings)
            try:
                return _train(folder, settings, progress)
            except VOQLError:
                if discarded := not folder.checkpoint.exists():
                    folder.discard()
                raise
    finally:
        if discarded:
            folder.remove_if_empty()


def resume(
    folder: RunFolder,
    more_steps: int | None = None,
    device: str | None = None,
    progress: bool = False,
    changes: Mapping[str, Any] | None = None,
) -> Result:
    """Finishes the run's budget, or else trains `more_steps` beyond its checkpoint.

    config.toml takes the new total and the `changes` of settings, and loses a target that was reached.
    """
    more_steps = coerce("steps", more_steps, PositiveInt | None)
    changes = dict(changes or {}) | ({} if device is None else {"device": device})
    folder.settings()
    with folder.locked():
        old, result = folder.settings(), folder.result()
        folder.check_checkpoint()
        before = old.to_dict()
        for name in changes.keys() & FIXED.keys():
            if changes[name] != before[name]:
                raise VOQLError(
                    f"{name} cannot change in the middle of a run, since {FIXED[name]}: "
                    f"start a new one with `voql train --config {quoted(folder.config)}`"
                )
        differing = [name for name, value in changes.items() if value != before[name]]
        new_target = any(name.startswith("target_") for name in differing)
        reached = result is not None and result.reached_target
        if (
            more_steps is None
            and result is not None
            and result.completes(old)
            and not (reached and new_target)
        ):
            from voql_torch.runs.trainer import check_unedited

            check_unedited(folder, old.changed(changes), changes)
            if unused := [name for name in differing if name not in _MACHINE]:
                raise VOQLError(f"the run is finished, so {unused[0]} would change nothing: add --steps")
            return result
        if reached:
            changes = dict.fromkeys(old.schedule.targets) | changes
        if more_steps is not None:
            changes["steps"] = _saved_steps(folder) + more_steps
        return _train(folder, old.changed(changes), progress, changes)


def advance(folder: RunFolder, settings: RunSettings) -> Result:
    """Starts the run, or takes it on from its checkpoint, under these settings."""
    with folder.locked():
        folder.check_checkpoint()
        return _train(folder, settings, False)


def _train(folder: RunFolder, settings: RunSettings, progress: bool, changed: Collection[str] = ()) -> Result:
    from voql_torch.runs.trainer import train

    return train(folder, settings, progress, changed)


def _saved_steps(folder: RunFolder) -> int:
    from voql_torch import checkpoint

    return (
        checkpoint.read(folder.checkpoint)["learner"]["tally"]["steps"] if folder.checkpoint.exists() else 0
    )
