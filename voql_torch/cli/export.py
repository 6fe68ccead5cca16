"""`voql export`."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from tyro.conf import Positional, arg

from voql_torch.cli.flags import parse
from voql_torch.cli.output import others_to_stderr
from voql_torch.errors import VOQLError

_MASKS = {"auto": None, "yes": True, "no": False}


@dataclass(frozen=True, kw_only=True)
class Export:
    """Writes a saved agent's policy as an ONNX file: observation and state in, action and next state out."""

    path: Annotated[Positional[Path], arg(metavar="DIR")]
    """A run's folder, or a checkpoint file."""
    out: Path | None = None
    """An .onnx file. By default policy.onnx in the folder, or the checkpoint's name with that ending."""
    masks: Literal["auto", "yes", "no"] = "auto"
    """Whether the file takes an action_mask. By default it does if a mask forbade an action in training."""
    uncertainty: bool = False
    """Whether the file also gives each observation's value, low, high and novelty."""


def run(arguments: Sequence[str]) -> int:
    flags = parse("export", Export, arguments)
    out = flags.out or (
        flags.path.with_suffix(".onnx") if flags.path.is_file() else flags.path / "policy.onnx"
    )
    if out.suffix.lower() != ".onnx":
        raise VOQLError(f"--out must end in .onnx, not {out}")
    with others_to_stderr():
        from voql_torch.runs.playback import load_saved

        agent = load_saved(flags.path, "cpu")[0]
        with closing(agent.env):
            agent.export(out, masks=_MASKS[flags.masks], uncertainty=flags.uncertainty)
        from voql_torch.export.graph import ports_of

        ports = ports_of(out)
    print(f"Wrote {out}.\n{ports}\nThe state is all zeros at an episode's start.")
    return 0
