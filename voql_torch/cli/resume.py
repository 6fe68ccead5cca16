"""`voql resume`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import FlagCreatePairsOff, Positional, arg

from voql_torch.cli.flags import parse
from voql_torch.cli.output import others_to_stderr
from voql_torch.cli.train import summarise
from voql_torch.runs.folder import RunFolder
from voql_torch.runs.launch import resume


@dataclass(frozen=True, kw_only=True)
class Resume:
    """Goes on with a run, to the same result as if it had never stopped."""

    folder: Annotated[Positional[Path], arg(metavar="DIR")]
    """The run's folder."""
    steps: int | None = None
    """Train this many more steps. By default, what is left of the run's budget."""
    device: str | None = None
    """A torch device. By default the run's own."""
    json: FlagCreatePairsOff[bool] = False
    """Print the summary as JSON."""
    quiet: FlagCreatePairsOff[bool] = False
    """Show no progress bar."""


def run(arguments: Sequence[str]) -> int:
    flags = parse("resume", Resume, arguments)
    folder = RunFolder(flags.folder)
    with others_to_stderr():
        result = resume(folder, flags.steps, flags.device, not flags.quiet)
    summarise(folder, result, flags.json)
    return 0
