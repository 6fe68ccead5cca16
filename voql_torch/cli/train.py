"""`voql train`."""

import shlex
import shutil
import sysconfig
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from voql_torch.cli.flags import RunFlags, base_settings, parse
from voql_torch.cli.output import others_to_stderr, show, spread
from voql_torch.cli.words import environments
from voql_torch.errors import VOQLError
from voql_torch.runs.folder import Result, RunFolder
from voql_torch.runs.launch import start
from voql_torch.runs.settings import RunSettings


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
    flags, settings = read(arguments)
    folder = RunFolder.unused(settings) if flags.out is None else RunFolder(flags.out)
    with others_to_stderr():
        result = start(folder, settings, not flags.quiet)
    summarise(folder, result, flags.json)
    return 0


def summarise(folder: RunFolder, result: Result, as_json: bool) -> None:
    env, path = folder.settings().env, shlex.quote(str(folder.path))
    ending = ", and reached the target return" if result.reached_target else ""
    text = (
        f"Trained on {env} for {result.steps:,} steps in {result.episodes:,} episodes{ending}.\n"
        f"Evaluation return  {spread(result.mean_return, result.std_return)}\n"
        f"Run folder         {path}\n"
        f"TensorBoard        {_tensorboard()} --logdir {path} --host 127.0.0.1"
    )
    show({"env": env, "run": str(folder.path)} | asdict(result), text, as_json)


def _tensorboard() -> str:
    """Its full path if this virtual environment is not activated, as under scripts/voql."""
    own = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    return "tensorboard" if own in (None, shutil.which("tensorboard")) else shlex.quote(str(own))
