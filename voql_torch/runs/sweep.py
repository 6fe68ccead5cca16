"""Many runs: environments × settings × seeds, each in a folder of its own."""

import hashlib
import itertools
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from voql_torch.errors import VOQLError
from voql_torch.files import make_folder, write_atomically
from voql_torch.runs.executors import Executor, JobError, run_jobs
from voql_torch.runs.folder import Result, RunFolder, folder_name
from voql_torch.runs.launch import advance
from voql_torch.runs.notices import notify, short_warnings
from voql_torch.runs.settings import RunSettings
from voql_torch.runs.signals import Interrupted

MAX_RUNS = 100_000
_ENV_ARGUMENT = "env_args."
_MAY_CHANGE = ("steps", "checkpoint_seconds", "device", "threads", "exact_regret")
_LONGEST_NAME = 100

Files = dict[str, bytes]


def grid(
    bases: Sequence[RunSettings], vary: Mapping[str, Sequence[Any]], seeds: Sequence[int]
) -> dict[str, RunSettings]:
    """Every combination, by its folder's name: ENVIRONMENT/SETTINGS/seed-N.

    Args:
        bases: one for each environment.
        vary: the values of each setting. An environment's argument is named `env_args.NAME`.
    """
    if fixed := [key for key in ("env", "env_args", "seed") if key in vary]:
        raise VOQLError(
            f"cannot vary {fixed[0]!r}: list the environments, use --seeds, or vary env_args.NAME"
        )
    count = len(bases) * len(seeds)
    for values in vary.values():
        count *= len(values)
    if count > MAX_RUNS:
        raise VOQLError(f"{count:,} runs are above a sweep's limit of {MAX_RUNS:,}")
    runs: dict[str, RunSettings] = {}
    # The seeds come last to change, so that a sweep that is cut short has tried every setting.
    for seed, base, values in itertools.product(seeds, bases, itertools.product(*vary.values())):
        changes = dict(zip(vary, values, strict=True))
        arguments = base.env_args | {
            key.removeprefix(_ENV_ARGUMENT): changes.pop(key) for key in vary if key.startswith(_ENV_ARGUMENT)
        }
        settings = base.changed(changes | {"env_args": arguments, "seed": seed})
        name = f"{_name([base.env], arguments)}/{_name([], changes) or 'base'}/seed-{seed}"
        if runs.setdefault(name, settings) != settings:
            raise VOQLError(f"two different runs would share the folder {name}: sweep them apart")
    return runs


def sweep(
    runs: Mapping[str, RunSettings], root: Path, executor: Executor, progress: bool
) -> dict[str, Result | JobError]:
    """Skips the finished runs, resumes the others, and leaves error.txt in the folder of one that fails."""
    outcomes: dict[str, Result | JobError] = {}
    jobs: dict[str, Callable[[], Result | Files]] = {}
    for name, settings in runs.items():
        folder = RunFolder(root / name)
        _check_same_run(folder, settings)
        if (result := folder.result()) is not None and result.completes(settings):
            outcomes[name] = result
            continue
        folder.check_checkpoint()
        if executor.shares_disk:
            jobs[name] = partial(_run_in_place, name, folder, settings)
        else:
            jobs[name] = partial(_run_elsewhere, name, folder.pack(), settings)
    make_folder(root)
    if outcomes and progress:
        notify(f"{len(outcomes)} of {len(runs)} runs are finished already")
    with closing(run_jobs(jobs, executor, progress)) as finished:
        for name, outcome in finished:
            outcomes[name] = _collect(name, RunFolder(root / name), outcome)
    return {name: outcomes[name] for name in runs}


def _collect(name: str, folder: RunFolder, outcome: Result | Files | JobError) -> Result | JobError:
    if isinstance(outcome, dict):
        try:
            with folder.locked():
                folder.unpack(outcome)
            outcome = folder.result() or JobError("it came back without a result")
        except VOQLError as error:
            outcome = JobError.of(error)
    report = folder.path / "error.txt"
    if isinstance(outcome, JobError):
        notify(f"{name} failed: {outcome}")
        write_atomically(report, "\n".join([str(outcome), *getattr(outcome, "__notes__", []), ""]).encode())
    else:
        report.unlink(missing_ok=True)
    return outcome


def _run_in_place(name: str, folder: RunFolder, settings: RunSettings) -> Result:
    with short_warnings(f"{name}: "):
        try:
            return advance(folder, settings)
        except Interrupted as error:
            raise VOQLError(f"a signal stopped it: {error}") from error


def _run_elsewhere(name: str, files: Files, settings: RunSettings) -> Files:
    with tempfile.TemporaryDirectory(prefix="voql-") as path:
        folder = RunFolder(path)
        folder.unpack(files)
        _run_in_place(name, folder, settings)
        return folder.pack()


def _check_same_run(folder: RunFolder, settings: RunSettings) -> None:
    if folder.checkpoint.exists() or folder.result() is not None:
        saved, asked = (
            own.to_dict() | {"eval_episodes": own.schedule.episodes_to_evaluate}
            for own in (folder.settings(), settings)
        )
        for key, value in sorted(asked.items(), key=lambda item: item[0] == "eval_episodes"):
            if key not in _MAY_CHANGE and saved[key] != value:
                raise VOQLError(
                    f"{folder.path} holds a run with {key} = {saved[key]!r}, not {value!r}: change --out"
                )


def _name(words: list[str], values: Mapping[str, Any]) -> str:
    name = folder_name(",".join([*words, *(f"{key}={value}" for key, value in sorted(values.items()))]))
    if len(name) <= _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME - 9]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
