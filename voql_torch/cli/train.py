"""`voql train`."""

import shutil
import sysconfig
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated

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

_OUTLOOKS = {
    "unrewarded": "it never saw a reward, and more steps let it explore further",
    "early": "it has played too few episodes to show a trend",
    "improving": "its return was still improving",
    "flat": "its return had stopped improving, so more steps may not be enough",
}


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
    if result.outlook in _OUTLOOKS:
        more = max(1000, round(result.steps, -3))
        text += (
            f"\nNot solved yet     {_OUTLOOKS[result.outlook]}"
            f"\nGo on with         voql resume {path} --steps {more}"
        )
    show({"env": env, "run": str(folder.path)} | asdict(result), text, as_json)


def _tensorboard() -> str:
    """Its full path if this virtual environment is not activated, as under scripts/voql."""
    own = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    return "tensorboard" if own in (None, shutil.which("tensorboard")) else quoted(str(own))
