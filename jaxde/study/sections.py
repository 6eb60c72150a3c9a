"""The sections of the usual report.

Throughout, `rows` is `measures.summary(results)` and `pairs` is `comparisons(results)`.
"""

import functools
from collections.abc import Iterator

import numpy as np

from jaxde.analysis import statistics
from jaxde.study import figures, measures
from jaxde.study.document import Part, Picture, Section, Table, shown
from jaxde.study.folder import CellResult, Results, Tasks, by_task
from jaxde.study.measures import Row

PATTERNS = {"lambda_f": ".1f", "lambda_m": ".1f", "ne": ",.0f", "rne": ".0f", "R": ".0f"}
_MOST_PANELS = 12
_MOST_PAIRS = 5000
_MOST_SETTING_FIGURES = 4
_LEVEL = 0.05


def mean_of(rows: list[Row], algorithm: str, key: str) -> float:
    """The mean of one column over an algorithm's rows, leaving out NaN."""
    values = [row[key] for row in rows if row["algorithm"] == algorithm and not np.isnan(row[key])]
    return float(np.mean(values)) if values else np.nan


def comparisons(results: Results) -> list[Row]:
    """A row for each pair of algorithms on each task, or none if there are too many."""
    if len(results.algorithms) ** 2 * len(results.tasks) > 2 * _MOST_PAIRS:
        return []
    return [
        {"function": function, "dim": dim} | pair._asdict()
        for (function, dim), cells in results.tasks.items()
        for pair in statistics.compare(measures.run_ranks(cells))
    ]


def findings(results: Results, rows: list[Row], pairs: list[Row]) -> Section:
    ranks, p, tasks = measures.mean_ranks(results)
    parts: list[Part] = []
    if len(ranks) > 1:
        leaders = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        verdict = "There are too few algorithms or tasks for Friedman's test."
        if not np.isnan(p):
            verb = "differ" if p < _LEVEL else "do not differ significantly"
            verdict = f"The ranks {verb} (Friedman's test, p = {p:.2g})."
        parts.append(
            f"Best mean rank over {tasks} task{'s' * (tasks > 1)}: {', '.join(leaders)} "
            f"({min(ranks.values()):.2f} of {len(ranks)}). {verdict}"
        )
    known = [cell for cell in results.cells if cell.f_min is not None]
    if known and not any(cell.solved.any() for cell in known):
        parts.append("No run found the minimum to more than four digits, so runs rank by value.")
    decided = [
        (q["first"], q["second"]) if q["effect"] > 0.5 else (q["second"], q["first"])
        for q in pairs
        if q["p_holm"] < _LEVEL
    ]
    patterns = PATTERNS | {"R": ".1f"}
    table = [
        [name, shown(ranks.get(name, np.nan), ".2f")]
        + [shown(mean_of(rows, name, key), pattern) for key, pattern in patterns.items()]
        + [sum(pair[side] == name for pair in decided) if pairs else "–" for side in (0, 1)]
        for name in sorted(results.algorithms, key=lambda name: ranks.get(name, 0))
    ]
    header = ["algorithm", "mean rank", "λf", "λm", "ne", "rne", "R", "wins", "losses"]
    caption = "Means over the tasks. Wins and losses count the significant pairwise tests."
    return Section("Findings", [*parts, Table("overview", caption, header, table)])


def details(results: Results, rows: list[Row], pairs: list[Row]) -> Section:
    def interval(row: Row, key: str, pattern: str) -> str:
        value, low, high = (shown(row[key + end], pattern) for end in ("", "_low", "_high"))
        return value if low in ("–", high) else f"{value} [{low}, {high}]"

    cells = [
        [row["function"], row["dim"], row["algorithm"]]
        + [interval(row, key, pattern) for key, pattern in PATTERNS.items()]
        + [shown(row["ert"], ",.0f"), shown(row["median_fun"], ".6g")]
        for task in results.tasks
        for row in rows
        if (row["function"], row["dim"]) == task
    ]
    header = ["function", "D", "algorithm", "λf", "λm", "ne", "rne", "R", "ERT", "median f"]
    parts: list[Part] = [
        "λf and λm are the correct digits of the value and of the worst coordinate. A run is "
        "solved if λf > 4, and R is the percentage solved. ne is the mean number of evaluations, "
        f"and rne its excess over {results.reference} in per cent. ERT is all evaluations over "
        "the runs solved. In the tests, solved runs rank by their evaluations, ahead of the "
        "others, which rank by value. Evaluations count until a run stops, so a stricter stop rule "
        "costs ranks: a common ftol or target compares the searches alone.",
        Table("cells", "Every cell, with 95% intervals.", header, cells, folded=len(cells) > 40),
    ]
    if pairs:
        caption = (
            "Mann-Whitney tests, with Holm's correction within each task. "
            "A is the chance that a run of the first ranks ahead of a run of the second."
        )
        tests = [[*list(q.values())[:4], f"{q['effect']:.2f}", f"{q['p_holm']:.2g}"] for q in pairs]
        header = ["function", "D", "first", "second", "A", "p"]
        parts.append(Table("pairwise", caption, header, tests, folded=len(tests) > 20))
    return Section("Tables", parts)


def _pages(cells: list[CellResult]) -> list[Tasks]:
    """Tasks in groups that fit one figure: all together if few, else by dimension."""
    tasks = by_task(cells)
    dims = sorted({dim for _, dim in tasks})
    groups = [list(tasks)] if len(tasks) <= 9 else [[t for t in tasks if t[1] == d] for d in dims]
    return [
        {task: tasks[task] for task in group[start : start + _MOST_PANELS]}
        for group in groups
        for start in range(0, len(group), _MOST_PANELS)
    ]


def _pictures(results: Results, rows: list[Row]) -> Iterator[Picture]:
    partial = functools.partial
    yield Picture("boxes", "R and rne over the tasks.", partial(figures.boxes, results, rows))
    for k, tasks in enumerate(_pages([c for c in results.cells if "best" in c.result.record]), 1):
        caption = "Convergence: the median run, and the band between the quartiles."
        yield Picture(f"convergence-{k}", caption, partial(figures.convergence, results, tasks))
    for k, tasks in enumerate(_pages(results.cells), 1):
        caption = "Run lengths: the share of runs that ended well within so many evaluations."
        yield Picture(f"run-lengths-{k}", caption, partial(figures.run_lengths, results, tasks))
    sweeps: dict[tuple[str, ...], list[CellResult]] = {}
    for cell in (cell for cell in results.cells if len(cell.sweep) == 2):
        sweeps.setdefault((cell.family, *sorted(cell.sweep)), []).append(cell)
    for j, ((family, *_), swept) in enumerate(sweeps.items(), 1):
        for k, tasks in enumerate(_pages(swept), 1):
            caption = f"The sweep of {family}. Darker is better; white cells have no solved run."
            yield Picture(f"sweep-{j}-{k}", caption, partial(figures.heat_maps, tasks))
    competing = [
        cell for cell in results.cells if np.shape(cell.result.record.get("successes", [0]))[-1] > 1
    ]
    names = list(dict.fromkeys(cell.algorithm for cell in competing))
    for j, name in enumerate(names[:_MOST_SETTING_FIGURES], 1):
        largest = {
            c.function: c for c in sorted(competing, key=lambda c: c.dim) if c.algorithm == name
        }
        caption = f"Which settings of {name} won over time, in each problem's largest dimension."
        cells = list(largest.values())[:_MOST_PANELS]
        yield Picture(f"settings-{j}", caption, partial(figures.winning_settings, cells))


def pictures(results: Results, rows: list[Row]) -> Section:
    return Section("Figures", list(_pictures(results, rows)))


def provenance(results: Results) -> Section:
    machine = ", ".join(f"{name} {value}" for name, value in results.manifest["machine"].items())
    rows = [
        [
            c.algorithm,
            *c.task,
            c.result.origin["seed"],
            len(c.solved),
            c.result.digest[:16],
            "yes" if c.result.portable else "no",
        ]
        for c in results.cells
    ]
    header = ["algorithm", "function", "D", "seed", "runs", "digest", "portable"]
    table = Table("digests", "The start of each cell's digest.", header, rows, folded=True)
    return Section("How it was run", [f"{machine}.", table])
