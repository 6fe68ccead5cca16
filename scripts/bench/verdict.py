"""The tables that a comparison prints."""

import math
from collections.abc import Sequence

import numpy as np

from bench import intervals
from bench.intervals import Estimate
from bench.quick import FAMILIES, SUITE, Protocol
from bench.results import Record

Finished = dict[str, dict[int, Record]]
"""One side's runs, by task and seed."""


def differences(base: Finished, candidate: Finished) -> str:
    """Overall, for each family and for each of its tasks. Only tasks that both sides have finished count."""
    names = [name for name in SUITE if base.get(name) and candidate.get(name)]
    if not names:
        return "No task of the suite has a finished run on both sides."
    groups = [("overall", names)]
    for family in FAMILIES:
        if members := [name for name in names if SUITE[name].family == family]:
            groups += [(family, members), *((f"  {name}", [name]) for name in members)]
    header = ["", "base", "candidate", "difference", "95% interval", "", "CPU time", "95% interval", ""]
    return _table([header, *([label, *_cells(members, base, candidate)] for label, members in groups)])


def _cells(names: Sequence[str], *sides: Finished) -> list[str]:
    scores = [[[SUITE[n].scaled(run["scores"]) for run in side[n].values()] for n in names] for side in sides]
    log_times = [[[math.log(run["seconds"]) for run in side[n].values()] for n in names] for side in sides]
    gain, log_ratio = intervals.difference(*scores), intervals.difference(*log_times)
    ratio = Estimate(*np.exp(log_ratio))
    return [
        *(f"{intervals.mean(side).value:.3f}" for side in scores),
        f"{gain.value:+.3f}",
        _interval(gain, "+.3f"),
        _word(gain, "WORSE", "BETTER"),
        f"x{ratio.value:.2f}",
        _interval(ratio, ".2f"),
        _word(log_ratio, "faster", "slower"),
    ]


def _interval(estimate: Estimate, form: str) -> str:
    return "one seed" if math.isnan(estimate.low) else f"{estimate.low:{form}} to {estimate.high:{form}}"


def _word(estimate: Estimate, below_zero: str, above_zero: str) -> str:
    if estimate.high < 0:
        return below_zero
    return above_zero if estimate.low > 0 else ""


def curves(protocol: Protocol, sides: dict[str, Finished]) -> str:
    """One task's evaluations in its own units, for each seed, and their medians."""
    rows = [[protocol.name, *(f"{mark:,}" for mark in protocol.marks), "CPU s", "ms a step", "late switches"]]
    for label, side in sides.items():
        figures = {f"seed {seed}": _figures(run) for seed, run in side[protocol.name].items()}
        if len(figures) > 1:
            figures["median"] = np.median(list(figures.values()), axis=0).tolist()
        for name, row in figures.items():
            rows.append([f"  {label}, {name}", *("" if math.isnan(x) else f"{round(x, 3):.4g}" for x in row)])
    return _table(rows)


def _figures(run: Record) -> list[float]:
    pace = 1000 * run["seconds"] / run["steps"] if run["steps"] else math.nan
    switches = math.nan if run["late_switches"] is None else run["late_switches"]
    return [*run["scores"], run["seconds"], pace, switches]


def _table(rows: Sequence[Sequence[str]]) -> str:
    first, *rest = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join([label.ljust(first), *map(str.rjust, cells, rest)]) for label, *cells in rows)
    return "\n".join(line.rstrip() for line in lines)
