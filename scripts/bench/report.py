"""Rewrites the marked tables of docs/benchmarks.md, and the figure, from the finished runs."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from bench import suites
from bench.costs import MODES
from bench.figure import PEER_NAMES, draw_curves, own_runs, peer_runs
from bench.results import Record, Results
from bench.suites import label
from bench.tasks import BOTH_TIERS, COVERAGE, HARD, TASKS
from voql_torch.files import write_atomically


def write_report(results: Results, docs: Path) -> None:
    page = docs / "benchmarks.md"
    text = page.read_text(encoding="utf-8")
    learning = headline, hard, finals, peers, coverage, variants, regret, band, lock_in, ablations
    for build in (*learning, growth, profile, parallel):
        name, block = build.__name__, build(results)
        before, _, after = re.split(f"<!-- /?{name} -->", text)
        text = f"{before}<!-- {name} -->\n{block}\n<!-- /{name} -->{after}"
    write_atomically(page, text.encode())
    draw_curves(results, docs / "images/curves.png")


def median(records: Sequence[Record], key: str) -> float:
    """A run that was never solved counts as infinite."""
    values = [math.inf if record[key] is None else record[key] for record in records]
    return float(np.median(values)) if values else math.nan


def solved(records: Sequence[Record]) -> list[str]:
    """The seeds solved, and the median steps and seconds to solve. If that is never, those that were run."""
    if not records:
        return ["not run", "", ""]
    count = f"{sum(record['solved_steps'] is not None for record in records)}/{len(records)}"
    if (steps := median(records, "solved_steps")) < math.inf:
        return [count, f"{steps:,.0f}", f"{median(records, 'solved_seconds'):.1f}"]
    steps, seconds, _ = np.min([r["curve"][-1] for r in records if r["solved_steps"] is None], 0)
    return [count, f"> {round(steps, -3):,.0f}", f"> {seconds:.0f}"]


def headline(results: Results) -> str:
    def rank(records: list[Record]) -> tuple[float, ...]:
        share = sum(record["solved_steps"] is not None for record in records) / len(records)
        longest = max(record["curve"][-1][0] for record in records)
        return median(records, "solved_steps"), -share, -round(longest, -4), -median(records, "final_return")

    rows = []
    for name, task in BOTH_TIERS.items():
        others = peer_runs(results, name)
        best = min(others, key=lambda peer: rank(others[peer]), default=None)
        rival = ["none run", "", ""] if best is None else [PEER_NAMES[best], *solved(others[best])[1:]]
        rows.append([name, f"{task.threshold:g}", *solved(own_runs(results, name)), *rival])
    header = [
        "Task",
        "Threshold",
        "Seeds solved",
        "Steps",
        "Seconds",
        "Best peer",
        "Its steps",
        "Its seconds",
    ]
    return _table(header, rows)


def hard(results: Results) -> str:
    rows = []
    for name in HARD:
        if not (marks := [record["at_least"] for record in results.of("hard", name, "voql")]):
            continue
        steps, seconds, returns = np.transpose(marks)
        each, pace = (
            ", ".join(map(_number, returns)),
            median(results.of("pace", name, "ppo"), "seconds_per_step"),
        )
        times = f"{np.median(seconds):.0f}", f"{np.median(seconds / steps) * 1e3:.2f}", f"{pace * 1e3:.2f}"
        rows.append([name, f"{round(steps.min(), -3):,.0f}", _number(np.median(returns)), each, *times])
    return _table(
        ["Task", "Steps", "Median return", "Each seed", "Seconds", "ms a step", "PPO's ms a step"], rows
    )


def finals(results: Results) -> str:
    rows = []
    for name, task in TASKS.items():
        own = results.of("voql", name, "voql")
        above = f"{sum(record['final_return'] >= task.threshold for record in own)}/{len(own)}"
        methods = [own, *(results.of("peers", name, peer) for peer in suites.PEERS)]
        rows.append([name, above, *(_number(median(records, "final_return")) for records in methods)])
    return _table(["Task", "VOQL's seeds at the threshold", "VOQL", "PPO", "DQN"], rows)


def peers(results: Results) -> str:
    rows = [
        [name, PEER_NAMES[peer], *solved(records), _number(median(records, "final_return"))]
        for name in suites.RIVAL_TASKS
        for peer in suites.RIVALS
        if (records := results.of("rivals", name, peer))
    ]
    return _table(["Task", "Peer", "Seeds solved", "Steps", "Seconds", "Last return"], rows)


def coverage(results: Results) -> str:
    rows = [
        [name, f"{task.threshold:g}", *solved(results.of("coverage", name, "voql"))]
        for name, task in COVERAGE.items()
    ]
    return _table(["Task", "Threshold", "Seeds solved", "Steps", "Seconds"], rows)


def variants(results: Results) -> str:
    rows = []
    for name, settings in suites.VARIANTS:
        changed = solved(results.of("variants", name, label(settings)))
        rows.append([name, f"`{label(settings)}`", *changed, *solved(own_runs(results, name))[1:]])
    header = ["Task", "Setting", "Seeds solved", "Steps", "Seconds", "The default's steps", "Its seconds"]
    return _table(header, rows)


def regret(results: Results) -> str:
    tasks = suites.REGRET_EPISODES
    rows = [
        [f"`{name}`", *(_mean(results.of("regret", task, name), "regret") for task in tasks)]
        for name in map(label, suites.REGRET_SETTINGS)
    ]
    return _table(["Setting", *(f"{task}, {count:,} episodes" for task, count in tasks.items())], rows)


def band(results: Results) -> str:
    def cells(records: Sequence[Record]) -> list[str]:
        if not records:
            return ["", ""]
        holds = np.mean([record["band_holds"] for record in records])
        return [f"{holds:.0%}", f"{median(records, 'band_shrinks_to'):.2f}"]

    known = label(suites.KNOWN_RANGE)
    rows = [
        [task, *cells(results.of("regret", task, "default")), *cells(results.of("band", task, known))]
        for task in suites.REGRET_EPISODES
    ]
    header = ["Task", "Episodes in which the band holds V*", "Last width ÷ first width"]
    return _table([*header, f"Holds, with `{known}`", "Last ÷ first, with it"], rows)


def lock_in(results: Results) -> str:
    records = results.of("lock-in", "FrozenLake", "default")
    return (
        f"On FrozenLake without slipping, a median of {median(records, 'switches'):.0f} of "
        f"{suites.LAKE_EPISODES:,} episodes switch. Over {len(records)} seeds, the last to do so is episode "
        f"{max((record['last_switch'] for record in records), default=0):,}."
    )


def ablations(results: Results) -> str:
    rows = []
    for number, settings, task in suites.ABLATIONS:
        returns = (_mean(results.of("ablations", task, label(s)), "return") for s in ({}, settings))
        steps = f"{suites.ABLATION_TASKS[task].budget:,}"
        rows.append([str(number), f"`{label(settings)}`", task, steps, *returns])
    return _table(["Departure", "Setting", "Task", "Steps", "The default", "With the setting"], rows)


def growth(results: Results) -> str:
    rows = []
    for name in suites.GROWTH:
        for record in results.of("costs", name, "growth"):
            for steps, seconds, score, peak in record["marks"]:
                rows.append([name, f"{steps:,}", f"{seconds:,.0f}", _number(score), f"{peak:,.0f}", "", ""])
            rows[-1][-2:] = f"{record['checkpoint_mb']:,.0f}", f"{record['saving_peak_mb']:,.0f}"
    header = ["Task", "Steps", "Seconds", "Return", "Peak MB", "Checkpoint MB", "Peak MB, with saving"]
    return _table(header, rows)


def profile(results: Results) -> str:
    if not (records := results.of("costs", suites.PROFILED, "profile")):
        return ""
    (r,) = records
    parts = {
        "The trunk's gradient steps": r["gradients"],
        "The trunk's targets: replay, novelty and λ-returns": r["targets"],
        "The rest of planning: the heads, σ̄ and the bonuses": r["planning"] - r["gradients"] - r["targets"],
        "Choosing actions": r["acting"],
        "The environment": r["environment"],
        "Encoding and storing steps": r["total"] - r["planning"] - r["acting"] - r["environment"],
    }
    rows = [[name, f"{seconds / r['total']:.0%}"] for name, seconds in parts.items()]
    share, saved = r["gflops"] / r["machine_gflops"], 1 - r["total"] / r["total in torch"]
    return _table(["Part", "Share of the time"], rows) + (
        f"\n\nThe gradient steps run at {r['gflops']:.0f} GFLOP/s, which is {share:.0%} of the "
        f"{r['machine_gflops']:.0f} that this machine reaches in a large float32 product. The run takes "
        f"{r['total']:.0f} s, and {r['total in torch']:.0f} s without the numpy copy of the network in "
        f"`acting/quick.py`, a saving of {saved:.0%}."
    )


def parallel(results: Results) -> str:
    records = results.of("parallel", suites.PARALLEL, "default")
    keys = "steps_per_second", "solved_steps"
    rows = [[mode, *(f"{median([r[mode] for r in records], key):,.0f}" for key in keys)] for mode in MODES]
    return _table(["Run with", "Steps a second", "Steps to solve"], rows)


def _number(value: float) -> str:
    return f"{round(value, 3) + 0:.3g}"


def _mean(records: Sequence[Record], key: str) -> str:
    """With its standard error."""
    if len(values := [record[key] for record in records]) < 2:
        return "not run"
    error = np.std(values, ddof=1) / len(values) ** 0.5
    digits = 2 if max(map(abs, values)) < 2 else 1
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))
