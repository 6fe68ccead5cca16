"""`voql train`."""

import shutil
import sysconfig
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from decimal import Decimal
from itertools import starmap
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from voql_torch.cli.flags import RunFlags, base_settings, parse
from voql_torch.cli.help import shown_help
from voql_torch.cli.output import others_to_stderr, show, spread
from voql_torch.cli.words import environments
from voql_torch.errors import VOQLError
from voql_torch.runs.folder import Result, RunFolder
from voql_torch.runs.launch import start
from voql_torch.runs.settings import RunSettings
from voql_torch.system import quoted

_VERDICTS = {True: "Solved", False: "Not solved yet", None: "Outlook"}
_OLD_OUTLOOKS = {
    "unrewarded": "it never saw a reward",
    "early": "it has played too few episodes to show a trend",
    "improving": "its training return was still improving",
    "flat": "its training return had stopped improving",
}
"""The results of formats 1 to 3 have only this word, and no findings."""


@dataclass(frozen=True, kw_only=True)
class Train(RunFlags):
    """Trains an agent, as in: voql train FrozenLake-v1 map_name=8x8 is_slippery=False --steps 1e4"""

    words: Annotated[Positional[tuple[str, ...]], arg(metavar="ENV [NAME=VALUE ...]")] = ()
    """A gymnasium id, and arguments for the environment."""
    seed: int
    """Decides every random draw."""
    out: Path | None = None
    """The run's folder. By default a new one under ./runs."""


def read(arguments: Sequence[str]) -> tuple[Train, RunSettings]:
    base = base_settings("train", arguments)
    default = Train(seed=base.seed, preset=base.preset, schedule=base.schedule, agent=base.agent)
    flags = parse("train", Train, arguments, default)
    settings, *others = environments(base, flags.words)
    if others:
        raise VOQLError(
            f"expected NAME=VALUE, not {others[0].env!r}; `voql sweep` takes several environments"
        )
    return flags, replace(settings, seed=flags.seed, schedule=flags.schedule, agent=flags.agent)


def run(arguments: Sequence[str]) -> int:
    if shown_help("train ENV [NAME=VALUE ...]", Train, arguments):
        return 0
    flags, settings = read(arguments)
    folder = RunFolder.unused(settings) if flags.out is None else RunFolder(flags.out)
    with others_to_stderr():
        result = start(folder, settings, not flags.quiet)
    summarise(folder, result, flags.json)
    return 0


def summarise(folder: RunFolder, result: Result, as_json: bool) -> None:
    settings = folder.settings()
    env, path = settings.env, quoted(folder.path)
    target = " or ".join(name.removeprefix("target_") for name in settings.schedule.targets)
    ending = f", and reached the target {target or 'return'}" if result.reached_target else ""
    success = "" if result.success_rate is None else f"Success rate       {result.success_rate:.0%}\n"
    text = (
        f"Trained on {env} for {result.steps:,} steps in {result.episodes:,} episodes{ending}.\n"
        f"Evaluation return  {spread(result.mean_return, result.std_return)}\n"
        f"{success}Run folder         {path}\n"
        f"TensorBoard        {_tensorboard()} --logdir {path} --host 127.0.0.1"
    )
    text += "".join(f"\n{label:<19}{line}" for label, line in _findings(result, path))
    show({"env": env, "run": str(folder.path)} | asdict(result), text, as_json)


def _findings(result: Result, path: str) -> Iterator[tuple[str, str]]:
    """Each with the one thing to try and, where there is one, the command for that."""
    found, label = result.findings, _VERDICTS[result.solved]
    if not found and result.outlook in _OLD_OUTLOOKS:
        found = [
            {"name": "", "text": _OLD_OUTLOOKS[result.outlook], "advice": "train longer", "settings": {}}
        ]
    if result.outlook == "unrewarded":
        label = _VERDICTS[False]
    for finding in found:
        yield label, finding["text"].removeprefix("the task is solved: ")
        advice, label = finding["advice"], "Also"
        if finding["name"] == "solved":
            advice += f": voql evaluate {path} --episodes 100"
        elif finding["settings"] is not None:
            flags = {"steps": max(1000, round(result.steps, -3))} | finding["settings"]
            advice += f": voql resume {path} {' '.join(starmap(_flag, flags.items()))}"
        yield "  Try", advice


def _flag(name: str, value: Any) -> str:
    values = value if isinstance(value, list | tuple) else [value]
    return " ".join([f"--{name.replace('_', '-')}", *(f"{Decimal(str(one)):f}" for one in values)])


def _tensorboard() -> str:
    """Its full path if this virtual environment is not activated, as under scripts/voql."""
    own = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    return "tensorboard" if own in (None, shutil.which("tensorboard")) else quoted(str(own))
