"""Rewrites the marked parts of docs/benchmarks.md and of the README, and the figures, from the kept runs."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean, median, stdev

from bench import intervals, standings, suites
from bench.families import ENTRIES, FAMILIES, FAMILY_OF
from bench.figure import draw_curves, draw_families
from bench.quick import SUITE, Protocol
from bench.results import Record, Results
from bench.standings import RIVAL_NAMES, TIE, Standing
from bench.suites import label
from bench.tasks import ALL_TASKS
from voql_torch import VOQLError
from voql_torch.files import write_atomically

NOT_RUN = "not run"
HEADLINES = {
    "MountainCar": "MountainCar-v0",
    "DoorKey-8x8": "MiniGrid-DoorKey-8x8-v0",
    "MultiRoom-N4": "MiniGrid-MultiRoom-N4-S5-v1",
    "FetchReach": "FetchReach-v4, by its success rate",
    "ft06": "The job shop ft06, by minus its makespan",
    "RepeatPreviousEasy": "POPGym's RepeatPreviousEasy",
    "Camera": "Reaching a target that a camera sees, by its success rate",
}
"""The README's tasks, and their names there."""
SWITCHING = ("DoorKey-8x8", "MultiRoom-N4", "FetchReach", "CartPole", "ft06")


def write_report(results: Results, root: Path) -> None:
    write_pages(results, root)
    draw_families(results, root / "docs/images/families.png")
    draw_curves(results, root / "docs/images/curves.png")


def write_pages(results: Results, root: Path) -> None:
    for name, blocks in PAGES.items():
        text = (root / name).read_text(encoding="utf-8")
        for marker, build in blocks.items():
            before, *rest = re.split(f"<!-- /?{marker} -->", text)
            if len(rest) != 2:
                raise VOQLError(f"{name} needs the lines <!-- {marker} --> and <!-- /{marker} -->, once each")
            text = f"{before}<!-- {marker} -->\n{build(results)}\n<!-- /{marker} -->{rest[-1]}"
        write_atomically(root / name, text.encode())


def headlines(results: Results) -> str:
    def outcome(standing: Standing) -> str:
        if standing.to_solve("steps") < math.inf:
            return f"solved in {_to_solve(standing)}"
        return f"{_number(median(standing.last_scores))} after {_cost(standing.steps, standing.seconds)}"

    rows = []
    for task, title in HEADLINES.items():
        if (ours := standings.own(results, task)) is not None:
            others = standings.rivals(results, task)
            best = min(others, key=lambda rival: rival.to_solve("steps"), default=None)
            rival = f"{best.method}: {outcome(best)}" if best else NOT_RUN
            rows.append([title, f"{ALL_TASKS[task].threshold:g}", outcome(ours), rival])
    return _table(["Task", "Threshold", "VOQL", "The best rival"], rows)


def family(name: str, results: Results) -> str:
    """VOQL's row for each task, and under it the rivals'."""
    rows = []
    for task, entry in FAMILIES[name].items():
        if (ours := standings.own(results, task)) is None:
            continue
        about = [task, f"{ALL_TASKS[task].threshold:g}", f"{entry.budget:,}"]
        rows.append([*about, "**VOQL**", *_cells(ours, ours.last_scores), ""])
        for rival in standings.rivals(results, task):
            later = _scores(rival.last_scores) if rival.last_scores != rival.scores_at_budget else ""
            rows.append(["", "", "", rival.method, *_cells(rival, rival.scores_at_budget), later])
    header = ["Task", "Threshold", "Budget", "Method", "Seeds solved", "To solve", "Score", "Whole run"]
    return _table([*header, "Score at its end"], rows) if rows else f"This version was {NOT_RUN} on these."


def _cells(standing: Standing, scores: Sequence[float]) -> list[str]:
    solved = sum(record["solved_steps"] is not None for record in standing.records)
    whole = _cost(standing.steps, standing.seconds)
    return [f"{solved}/{len(standing.records)}", _to_solve(standing), _scores(scores), whole]


def losses(results: Results) -> str:
    most, some, higher = [], [], []
    fewer: list[str] = []
    sooner: list[str] = []
    for task in ENTRIES:
        if (ours := standings.own(results, task)) is None:
            continue
        below = [score < ALL_TASKS[task].threshold for score in ours.last_scores]
        if fmean(below) > 0.5:
            most.append(task)
        elif any(below):
            some.append(task)
        others = standings.rivals(results, task)
        higher += [f"{task} ({rival.method})" for rival in others if rival.level > ours.level + TIE]
        for unit, found in (("steps", fewer), ("seconds", sooner)):
            found += [f"{task} ({r.method})" for r in others if r.to_solve(unit) < ours.to_solve(unit)]
    kinds = {
        "Most seeds end below the threshold": most,
        "Some seeds end below it": some,
        "A rival ends its run with a higher score": higher,
        "A rival solves it in fewer steps": fewer,
        "A rival solves it in fewer seconds": sooner,
    }
    lines = [f"- **{kind}** on {_listed(tasks)}." for kind, tasks in kinds.items() if tasks]
    if unrun := [task for task in ENTRIES if standings.own(results, task) is None]:
        lines.append(f"- **This version was {NOT_RUN}** on {_listed(unrun)}, so they may hold more losses.")
    return "\n".join(lines) or "The runs so far have no loss."


def provenance(results: Results) -> str:
    def machines(records: Iterable[Record]) -> str:
        counts = Counter(record.get("processor", "a processor that was not recorded") for record in records)
        return _listed([f"{count} on {name}" for name, count in counts.most_common()] or ["none"])

    ours = results.own.values()
    lines = [f"- **VOQL's runs** are of commit {results.commit}: {machines(ours)}."] if ours else []
    lines.append(f"- **The rivals' runs:** {machines(results.rivals.values())}.")
    short = (f"{RIVAL_NAMES[row.method]} on {row.task}" for row, _ in standings.short_of_time(results))
    if names := list(dict.fromkeys(short)):
        lines.append(f"- **Rivals that had less CPU time than VOQL:** {_listed(names)}.")
    return "\n".join(lines)


def short_runs(results: Results, task: str, method: str = "default") -> list[Record]:
    """A task's runs under the quick suite's protocol."""
    if method == "default" and task in SUITE:
        return [record["quick"] for record in results.of(FAMILY_OF[task], task) if "quick" in record]
    return results.of("ablations", task, method)


def ablations(results: Results) -> str:
    rows = []
    for settings, task in suites.ABLATIONS:
        sides = [short_runs(results, task, method) for method in ("default", label(settings))]
        default, changed = ([fmean(run["scores"]) for run in side] for side in sides)
        cells = [_mean(default), _mean(changed), _effect(default, changed)]
        rows.append([f"`{label(settings)}`", task, f"{Protocol.of(task).steps:,}", *cells])
    return _table(["Setting", "Task", "Steps", "The default", "With the setting", "Effect"], rows)


def _effect(default: Sequence[float], changed: Sequence[float]) -> str:
    if min(len(default), len(changed)) < 2:
        return ""
    if all(a == b for a, b in zip(default, changed, strict=False)):
        return "none: the same scores"
    _, low, high = intervals.difference([default], [changed])
    return "worse" if high < 0 else "better" if low > 0 else "not clear"


def switches(results: Results) -> str:
    rows = []
    for task in SWITCHING:
        shares = [record.get("late_switches") for record in results.of(FAMILY_OF[task], task)]
        rows.append([task, ", ".join(f"{share:.0%}" for share in shares if share is not None) or NOT_RUN])
    return _table(["Task", "Exploring episodes that switch, for each seed"], rows)


def regret(results: Results) -> str:
    def cell(task: str, method: str) -> str:
        return _mean([record["regret"] for record in results.of("regret", task, method)])

    methods = [label(settings) for settings in suites.REGRET_SETTINGS]
    rows = [
        [task, f"{episodes:,}", *(cell(task, method) for method in methods)]
        for task, episodes in suites.REGRET_EPISODES.items()
    ]
    table = _table(["Task", "Episodes", "The default", *(f"`{method}`" for method in methods[1:])], rows)
    default, paper = (results.of("regret", "LinearMDP", agent) for agent in suites.LINEAR_AGENTS)
    if not (seeds := min(len(default), len(paper))):
        return table
    ratio = sum(r["regret"] for r in default[:seeds]) / sum(r["regret"] for r in paper[:seeds])
    linear = f"On the linear MDP the default has {ratio:.1f} times the regret of `Config.paper()` ({seeds})."
    return f"{table}\n\n{linear}"


def band(results: Results) -> str:
    rows = []
    for task in suites.REGRET_EPISODES:
        if records := results.of("regret", task):
            holds, shrinks = (
                [record[key] for record in records] for key in ("band_holds", "band_shrinks_to")
            )
            rows.append([task, str(len(records)), f"{fmean(holds):.0%}", f"{median(shrinks):.2f}"])
        else:
            rows.append([task, NOT_RUN, "", ""])
    return _table(["Task", "Seeds", "Episodes in which the band holds V*", "Last width ÷ first width"], rows)


Block = Callable[[Results], str]
PAGES: dict[str, dict[str, Block]] = {
    "docs/benchmarks.md": {
        **{build.__name__: build for build in (losses, provenance, ablations, switches, regret, band)},
        **{name: partial(family, name) for name in FAMILIES},
    },
    "README.md": {"headlines": headlines},
}
"""What goes between each pair of markers."""


def _to_solve(standing: Standing) -> str:
    steps = standing.to_solve("steps")
    return _cost(steps, standing.to_solve("seconds")) if steps < math.inf else ""


def _cost(steps: float, seconds: float) -> str:
    return f"{steps:,.0f} steps, {seconds:,.{1 if seconds < 10 else 0}f} s"


def _scores(scores: Sequence[float]) -> str:
    """The median, with the worst and the best."""
    low, middle, high = (_number(pick(scores)) for pick in (min, median, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 3) + 0:.3g}"


def _mean(values: Sequence[float]) -> str:
    """With its standard error, and the number of seeds in brackets."""
    if not values:
        return NOT_RUN
    digits = 2 if max(map(abs, values)) < 2 else 1
    error = f" ± {stdev(values) / len(values) ** 0.5:.{digits}f}" if len(values) > 1 else ""
    return f"{fmean(values):.{digits}f}{error} ({len(values)})"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))
