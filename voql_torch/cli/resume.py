"""`voql resume`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import FlagCreatePairsOff, Positional, arg

from voql_torch.cli.flags import named_settings, parse
from voql_torch.cli.help import shown_help
from voql_torch.cli.output import others_to_stderr
from voql_torch.cli.train import summarise
from voql_torch.config import Config
from voql_torch.runs.folder import RunFolder
from voql_torch.runs.launch import FIXED, resume
from voql_torch.runs.settings import Preset, Schedule

_MEANINGS = {"steps": "Train this many more steps. By default, what is left of the run's budget."}


@dataclass(frozen=True, kw_only=True)
class Resume:
    """Continues a run, as in: voql resume runs/lake --steps 5000 --bonus-scale 1

    A flag changes its setting for the rest of the run. One that cannot change is refused.
    """

    folder: Annotated[Positional[Path], arg(metavar="DIR")]
    json: FlagCreatePairsOff[bool] = False
    """Print the summary as JSON."""
    quiet: FlagCreatePairsOff[bool] = False
    """Show no progress bar."""
    seed: int = 0
    preset: Preset = "default"
    schedule: Schedule = field(default_factory=Schedule)
    agent: Config = field(default_factory=Config)


def run(arguments: Sequence[str]) -> int:
    if shown_help("resume DIR", Resume, arguments, _MEANINGS | dict.fromkeys(["folder", *FIXED])):
        return 0
    flags, typed = parse("resume", Resume, arguments), named_settings(arguments)
    values = {"seed": flags.seed, "preset": flags.preset} | asdict(flags.schedule) | asdict(flags.agent)
    changes: dict[str, Any] = {name: value for name, value in values.items() if name in typed}
    folder = RunFolder(flags.folder)
    with others_to_stderr():
        result = resume(folder, changes.pop("steps", None), progress=not flags.quiet, changes=changes)
    summarise(folder, result, flags.json)
    return 0
