"""Rewrites the marked tables of docs/benchmarks.md, and the figure, from whichever runs have finished."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from bench import suites
from bench.figure import PEER_NAMES, draw_curves, own_runs, peer_runs
from bench.results import Record, Results
from bench.suites import label
from bench.tasks import ALL_TASKS, COVERAGE, DEMONSTRATED, HARD, RANDOM_MDP, ROBOTS, TIERS
from voql_torch.files import write_atomically

NOT_RUN = "not run"
CLEARLY_BELOW = 0.05
"""As a share of the threshold's size."""
NEAR_THE_BEST = 0.05
"""As a share of a random MDP's range of returns."""
_SOLVED = ["Seeds solved", "Steps", "Seconds"]


def write_report(results: Results, docs: Path) -> None:
    """A table goes between its markers, or at the end of a page that lacks them."""
    page = docs / "benchmarks.md"
    text = page.read_text(encoding="utf-8")
    for build in BLOCKS:
        name = build.__name__
        before, *rest = re.split(f"<!-- /?{name} -->", text)
        before, after = (before, rest[-1]) if rest else (f"{before}\n", "\n")
        text = f"{before}<!-- {name} -->\n{build(results)}\n<!-- /{name} -->{after}"
    write_atomically(page, text.encode())
    draw_curves(results, docs / "images/curves.png")


def median(records: Sequence[Record], key: str) -> float:
    """A run that was never solved counts as infinite."""
    values = [math.inf if record[key] is None else record[key] for record in records]
    return float(np.median(values)) if values else math.nan


def solved(records: Sequence[Record]) -> list[str]:
    """The seeds solved, and the median steps and seconds to solve. If that is never, those that were run."""
    if not records:
        return [NOT_RUN, "", ""]
    count = _count([record["solved_steps"] is not None for record in records])
    if (steps := median(records, "solved_steps")) < math.inf:
        return [count, f"{steps:,.0f}", f"{median(records, 'solved_seconds'):.1f}"]
    steps, seconds, _ = np.min([r["curve"][-1] for r in records if r["solved_steps"] is None], 0)
    return [count, f"> {round(steps, -3):,.0f}", f"> {seconds:.0f}"]


def provenance(results: Results) -> str:
    commits = Counter(record["commit"] for record in results.records.values() if "commit" in record)
    sources = "; ".join(f"{count:,} from commit {commit}" for commit, count in commits.most_common())
    return f"VOQL's runs: {sources or 'none yet'}."


def headline(results: Results) -> str:
    def rank(records: list[Record]) -> tuple[float, ...]:
        share = sum(record["solved_steps"] is not None for record in records) / len(records)
        longest = max(record["curve"][-1][0] for record in records)
        return median(records, "solved_steps"), -share, -round(longest, -4), -median(records, "final_return")

    rows = []
    for name, task in TIERS.items():
        others = peer_runs(results, name)
        best = min(others, key=lambda peer: rank(others[peer]), default=None)
        rival = ["none run", "", "", ""] if best is None else [PEER_NAMES[best], *solved(others[best])]
        rows.append([name, f"{task.threshold:g}", *solved(own_runs(results, name)), *rival])
    return _table(["Task", "Threshold", *_SOLVED, "Best peer", "Its seeds", "Its steps", "Its seconds"], rows)


def hard(results: Results) -> str:
    rows = [
        [name, *solved(records), _last(records), _pace(records)]
        for name in HARD
        for records in [own_runs(results, name)]
    ]
    return _table(["Task", *_SOLVED, "Last return of each seed", "ms a step"], rows)


def robots(results: Results) -> str:
    rows = []
    for name, task in ROBOTS.items():
        records = own_runs(results, name)
        peak = f"{max(record['peak_mb'] for record in records):,.0f}" if records else ""
        target = f"{task.threshold:g} {'success ' * task.by_success}at {task.budget:,}"
        rows.append([name, target, *solved(records), _last(records), _pace(records), peak])
    return _table(["Task", "Target", *_SOLVED, "Last score of each seed", "ms a step", "Peak MB"], rows)


def peers(results: Results) -> str:
    rows = [
        [name, PEER_NAMES[peer], *solved(records), _last(records)]
        for name in HARD | ROBOTS
        for peer in suites.RIVALS
        if (records := results.of("rivals", name, peer))
    ]
    return _table(["Task", "Peer", *_SOLVED, "Last score of each seed"], rows)


def coverage(results: Results) -> str:
    rows = [
        [name, f"{task.threshold:g}", *solved(results.of("coverage", name))]
        for name, task in COVERAGE.items()
    ]
    return _table(["Task", "Threshold", *_SOLVED], rows)


def lowest_once_solved(record: Record, threshold: float) -> float | None:
    """The lowest score from the first at the threshold on, if there was one."""
    curve = [score for _, _, score in record["curve"]]
    return next((min(curve[i:]) for i, score in enumerate(curve) if score >= threshold), None)


def staying(results: Results) -> str:
    rows = []
    for name in suites.STAYING:
        threshold = ALL_TASKS[name].threshold
        lows = [lowest_once_solved(record, threshold) for record in results.of("staying", name)]
        held = [low is not None and low >= threshold - CLEARLY_BELOW * abs(threshold) for low in lows]
        each = ", ".join("unsolved" if low is None else _number(low) for low in lows)
        rows.append([name, f"{threshold:g}", _count(held), each])
    header = f"Seeds solved, and never {CLEARLY_BELOW:.0%} below it again"
    return _table(["Task", "Threshold", header, "Lowest return of each seed, once solved"], rows)


def mdps(results: Results) -> str:
    records = results.of("mdps", "RandomMDP")
    shown = sorted({record["traits"]["observation"] for record in records})
    groups = {"all": records} | {
        f"`{kind}`": [record for record in records if record["traits"]["observation"] == kind]
        for kind in shown
    }
    rows = [
        [name, _count([gap <= NEAR_THE_BEST for gap in gaps]), f"{max(gaps):.1%}" if gaps else ""]
        for name, group in groups.items()
        for gaps in [[record["gap"] for record in group]]
    ]
    near = f"MDPs within {NEAR_THE_BEST:.0%} of the best after {RANDOM_MDP.budget:,} steps"
    return _table(["Observations", near, "Largest gap"], rows)


def scores(results: Results) -> str:
    rows = []
    for name, (steps, _) in suites.SCORES.items():
        records, threshold = results.of("scores", name), ALL_TASKS[name].threshold
        reached = _count([record["final_return"] >= threshold for record in records])
        middle = _number(median(records, "final_return")) if records else ""
        rows.append([name, f"{threshold:g} at {steps:,}", reached, middle, _last(records)])
    return _table(["Task", "Target", "Seeds at it", "Median return", "Each seed"], rows)


def demonstrations(results: Results) -> str:
    rows = []
    for name, task in DEMONSTRATED.items():
        records, episodes = results.of("demonstrations", name), task.player[1] if task.player else 0
        # A run that has one evaluation measures the score at its budget, and not the steps to solve.
        if records and all(len(record["curve"]) == 1 for record in records):
            reached = _count([record["final_return"] >= task.threshold for record in records])
            cells = [reached, f"{task.budget:,}", f"{np.median([r['curve'][0][1] for r in records]):.1f}"]
        else:
            cells = solved(records)
        without = solved(own_runs(results, name.partition("+")[0]))[1]
        rows.append([name, str(episodes), f"{task.threshold:g}", *cells, _last(records), without])
    return _table(
        ["Task", "Episodes", "Threshold", *_SOLVED, "Last score of each seed", "Steps without"], rows
    )


def parts(results: Results) -> str:
    rows = []
    for name, settings in suites.PARTS:
        plain = name.partition("+")[0]
        if settings or plain != name:
            records = results.of("parts", name, label(settings))
            default = solved(results.of("parts", plain) or own_runs(results, plain))
            rows.append([name, f"`{label(settings)}`", *solved(records), _last(records), *default[:2]])
    header = ["Task", "Setting", *_SOLVED, "Last score of each seed"]
    return _table([*header, "Seeds solved without the change", "Steps without it"], rows)


def regret(results: Results) -> str:
    tasks = suites.REGRET_EPISODES
    rows = [
        [f"`{name}`", *(_mean([r["regret"] for r in results.of("regret", task, name)]) for task in tasks)]
        for name in map(label, suites.REGRET_SETTINGS)
    ]
    return _table(["Setting", *(f"{task}, {count:,} episodes" for task, count in tasks.items())], rows)


def band(results: Results) -> str:
    def cells(records: Sequence[Record]) -> list[str]:
        if not records:
            return [NOT_RUN, "", ""]
        holds = np.mean([record["band_holds"] for record in records])
        return [str(len(records)), f"{holds:.0%}", f"{median(records, 'band_shrinks_to'):.2f}"]

    rows = [[task, *cells(results.of("regret", task))] for task in suites.REGRET_EPISODES]
    return _table(["Task", "Seeds", "Episodes in which the band holds V*", "Last width ÷ first width"], rows)


def ablations(results: Results) -> str:
    rows = []
    for settings, task in suites.ABLATIONS:
        both = (results.of("ablations", task, label(each)) for each in ({}, settings))
        returns = (_mean([np.mean(record["curve"], 0)[2] for record in records]) for records in both)
        rows.append([f"`{label(settings)}`", task, f"{suites.ablation_steps(task):,}", *returns])
    return _table(["Setting", "Task", "Steps", "The default", "With the setting"], rows)


BLOCKS = (
    *(provenance, headline, hard, robots, peers, coverage),
    *(staying, mdps, scores, demonstrations),
    *(parts, regret, band, ablations),
)


def _count(passed: Sequence[bool]) -> str:
    return f"{sum(passed)}/{len(passed)}" if passed else NOT_RUN


def _last(records: Sequence[Record]) -> str:
    return ", ".join(_number(record["final_return"]) for record in records)


def _pace(records: Sequence[Record]) -> str:
    paces = [seconds / steps for steps, seconds, _ in (record["curve"][-1] for record in records)]
    return f"{np.median(paces) * 1e3:.2f}" if paces else ""


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 3) + 0:.3g}"


def _mean(values: Sequence[float]) -> str:
    """With its standard error, and the number of seeds in brackets."""
    if not values:
        return NOT_RUN
    digits = 2 if max(map(abs, values)) < 2 else 1
    error = f" ± {np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{error} ({len(values)})"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))
