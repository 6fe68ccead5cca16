"""`voql plot`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from voql_torch.cli.flags import parse
from voql_torch.errors import VOQLError
from voql_torch.files import write_atomically

_FORMATS = (".png", ".svg", ".pdf")


@dataclass(frozen=True, kw_only=True)
class Plot:
    """Draws return and regret curves: the interquartile mean over seeds, with bootstrap intervals."""

    folders: Annotated[Positional[tuple[Path, ...]], arg(metavar="DIR [DIR ...]")] = ()
    """Runs, or folders with runs anywhere below them."""
    out: Path | None = None
    """A .png, .svg or .pdf file, with a .csv beside it. By default curves.png in the first folder."""


def run(arguments: Sequence[str]) -> int:
    flags = parse("plot", Plot, arguments)
    if not flags.folders:
        raise VOQLError("name a folder of runs, as in: voql plot runs/sweep")
    picture = flags.out or flags.folders[0] / "curves.png"
    if picture.suffix.lower() not in _FORMATS:
        raise VOQLError(f"--out must end in one of {', '.join(_FORMATS)}, not {picture}")
    from voql_torch.plots.curves import COLUMNS, find_curves, to_csv
    from voql_torch.plots.figure import draw

    curves, table = find_curves(flags.folders), picture.with_suffix(".csv")
    if table.is_file() and not table.read_bytes().startswith(",".join(COLUMNS).encode()):
        raise VOQLError(f"{table} is not the table of an earlier plot, and would be lost: change --out")
    write_atomically(table, to_csv(curves).encode())
    write_atomically(picture, draw(curves, picture.suffix[1:].lower()))
    print(f"Wrote {picture} and {table}.")
    return 0
