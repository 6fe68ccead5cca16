"""Starts and resumes runs. The settings are on disk before torch is imported, which takes seconds."""

from typing import Any

from voql_torch.checks import PositiveInt, coerce
from voql_torch.errors import VOQLError
from voql_torch.runs.folder import Result, RunFolder
from voql_torch.runs.settings import RunSettings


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
    folder: RunFolder, more_steps: int | None = None, device: str | None = None, progress: bool = False
) -> Result:
    """Finishes the run's budget, or else trains `more_steps` beyond its checkpoint.

    config.toml takes the new total, and loses a target that was reached, so it still repeats the whole run.
    """
    more_steps = coerce("steps", more_steps, PositiveInt | None)
    folder.settings()
    with folder.locked():
        settings, result = folder.settings(), folder.result()
        folder.check_checkpoint()
        if more_steps is None and result is not None and result.completes(settings):
            from voql_torch.runs.trainer import check_unedited

            check_unedited(folder, settings)
            return result
        changes: dict[str, Any] = {} if device is None else {"device": device}
        if more_steps is not None:
            changes["steps"] = _saved_steps(folder) + more_steps
            if result is not None and result.reached_target:
                changes |= dict.fromkeys(settings.schedule.targets)
        return _train(folder, settings.changed(changes), progress)


def advance(folder: RunFolder, settings: RunSettings) -> Result:
    """Starts the run, or takes it on from its checkpoint, under these settings."""
    with folder.locked():
        folder.check_checkpoint()
        return _train(folder, settings, False)


def _train(folder: RunFolder, settings: RunSettings, progress: bool) -> Result:
    from voql_torch.runs.trainer import train

    return train(folder, settings, progress)


def _saved_steps(folder: RunFolder) -> int:
    from voql_torch import checkpoint

    return (
        checkpoint.read(folder.checkpoint)["learner"]["tally"]["steps"] if folder.checkpoint.exists() else 0
    )
