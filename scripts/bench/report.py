"""Rewrites the marked tables of docs/benchmarks.md, and the figure, from the finished runs."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from bench.figure import draw_curves
from bench.results import Record, Results
from bench.suites import ABLATION_TASKS, ABLATIONS, PEERS, REGRET_EPISODES, REGRET_SETTINGS, label
from bench.tasks import COVERAGE, TASKS, Task
from voql_torch.files import write_atomically


def write_report(results: Results, docs: Path) -> None:
    page = docs / "benchmarks.md"
    text = page.read_text()
    for build in (steps, seconds, finals, coverage, ablations, regret, lock_in, costs):
        name, block = build.__name__, build(results)
        before, _, after = re.split(f"<!-- /?{name} -->", text)
        text = f"{before}<!-- {name} -->\n{block}\n<!-- /{name} -->{after}"
    write_atomically(page, text.encode())
    draw_curves(results, docs / "images/curves.png")


def median(records: Sequence[Record], key: str) -> float:
    """A run that was never solved counts as infinite."""
    return (
        float(np.median([math.inf if r[key] is None else r[key] for r in records])) if records else math.nan
    )


def first_crossing(record: Record, task: Task, column: int) -> float:
    """The steps (column 0) or seconds (1) of the first evaluation at the threshold."""
    return next((point[column] for point in record["curve"] if point[2] >= task.threshold), math.inf)


def steps(results: Results) -> str:
    def cell(records: list[Record], task: Task, crossing: bool) -> str:
        if not records:
            return "not run"
        budget = min(record["curve"][-1][0] for record in records)
        solved, middle = sum(r["solved_steps"] is not None for r in records), median(records, "solved_steps")
        text = f"{middle:,.0f}" if middle < math.inf else f"> {round(budget, -3):,}"
        first = np.median([first_crossing(r, task, 0) for r in records])
        once = f"; once at {first:,.0f}" if crossing and first < middle else ""
        return f"{text} ({solved}/{len(records)}{once})"

    rows = []
    for name, task in TASKS.items():
        own = results.of("voql", name, "voql")
        verdict = "met" if median(own, "solved_steps") <= task.target else "**missed**"
        peers = [cell(results.of("peers", name, peer), task, True) for peer in PEERS]
        rows.append(
            [name, f"{task.threshold:g}", f"{task.target:,}, {verdict}", cell(own, task, False), *peers]
        )
    return _table(["Task", "Threshold", "Target", "VOQL", "PPO", "DQN"], rows)


def seconds(results: Results) -> str:
    def cell(records: list[Record], task: Task, crossing: bool) -> str:
        if not records:
            return "not run"
        middle, first = (
            median(records, "solved_seconds"),
            np.median([first_crossing(r, task, 1) for r in records]),
        )
        text = (
            f"{middle:.1f}"
            if middle < math.inf
            else f"> {np.median([r['curve'][-1][1] for r in records]):.0f}"
        )
        return text + (f" (once at {first:.1f})" if crossing and first < middle else "")

    rows = []
    for name, task in TASKS.items():
        methods = _methods(results, name)
        memory = " / ".join(f"{median(records, 'peak_mb'):.0f}" for records in methods)
        rows.append([name, *(cell(records, task, i > 0) for i, records in enumerate(methods)), memory])
    return _table(["Task", "VOQL", "PPO", "DQN", "Peak MB: VOQL / PPO / DQN"], rows)


def finals(results: Results) -> str:
    rows = []
    for name, task in TASKS.items():
        methods = _methods(results, name)
        above = sum(record["final_return"] >= task.threshold for record in methods[0])
        count = f"{above}/{len(methods[0])}"
        returns = [f"{median(records, 'final_return'):.3g}" for records in methods]
        rows.append([name, count if above >= 0.8 * len(methods[0]) else f"**{count}**", *returns])
    return _table(["Task", "VOQL's seeds at the threshold", "VOQL", "PPO", "DQN"], rows)


def coverage(results: Results) -> str:
    rows = []
    for name, task in COVERAGE.items():
        records = results.of("coverage", name, "voql")
        solved = f"{sum(record['solved_steps'] is not None for record in records)}/{len(records)}"
        times = f"{median(records, 'solved_steps'):,.0f}", f"{median(records, 'solved_seconds'):.1f}"
        rows.append([name, f"{task.threshold:g}", f"{task.target:,}", solved, *times])
    return _table(["Task", "Threshold", "Budget", "Seeds solved", "Median steps", "Median seconds"], rows)


def ablations(results: Results) -> str:
    def cell(records: list[Record]) -> str:
        means = (np.mean([record[key] for record in records]) for key in ("return", "training_return"))
        return "{:.3g} ({:.3g})".format(*(round(mean, 3) for mean in means)) if records else ""

    names = [label(settings) for settings, _ in ABLATIONS]
    rows = [
        [f"`{name}`", *(cell(results.of("ablations", task, name)) for task in ABLATION_TASKS)]
        for name in names
    ]
    return _table(["Setting", *ABLATION_TASKS], rows)


def regret(results: Results) -> str:
    def cell(records: list[Record]) -> str:
        totals = [record["regret"] for record in records]
        return (
            f"{np.mean(totals):.1f} ± {np.std(totals, ddof=1) / len(totals) ** 0.5:.1f}"
            if len(totals) > 1
            else ""
        )

    names = map(label, REGRET_SETTINGS)
    rows = [
        [f"`{name}`", *(cell(results.of("regret", task, name)) for task in REGRET_EPISODES)] for name in names
    ]
    return _table(
        ["Setting", *(f"{task}, {count} episodes" for task, count in REGRET_EPISODES.items())], rows
    )


def lock_in(results: Results) -> str:
    records = results.of("lock-in", "NoisyCorridor", "default")
    best = sum(record["final_loss"] < 1e-9 for record in records)
    return f"On the noisy corridor, {best} seeds of {len(records)} end on the best arm after 3,000 episodes."


def costs(results: Results) -> str:
    runs = [
        (name.split("/"), record) for name, record in results.records.items() if name.startswith("costs/")
    ]
    sizes = sorted(
        (method, *map(int, task.split()), r["seconds"], r["peak_mb"])
        for (_, task, method, _), r in runs
        if "peak_mb" in r
    )
    rows = [
        [f"`{method}`", f"{n:,}", str(horizon), f"{time:.1f}", f"{mb:,.0f}"]
        for method, n, horizon, time, mb in sizes
    ]
    text = _table(["Setting", "Steps", "Horizon", "Seconds", "Peak MB"], rows)
    for r in results.of("costs", "backward", "default"):
        text += (
            f"\n\nOne backward pass over {r['levels']} levels and {r['states']:,} states takes "
            f"{r['seconds']:.2f} s. That is {r['gflops']:.0f} GFLOP/s, "
            f"{r['gflops'] / r['machine_gflops']:.0%} of this machine's "
            f"{r['machine_gflops']:.0f} in a large float32 product, and {r['gb_per_second']:.1f} GB/s, "
            f"{r['gb_per_second'] / r['machine_gb_per_second']:.0%} of the "
            f"{r['machine_gb_per_second']:.0f} GB/s at which it sums as much memory."
        )
    return text


def _methods(results: Results, task: str) -> list[list[Record]]:
    return [results.of("voql", task, "voql"), *(results.of("peers", task, peer) for peer in PEERS)]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))
