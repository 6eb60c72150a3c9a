"""The sections of a report that hold a row for each cell.

Throughout, `rows` is `measures.summary(results)` and `pairs` is `ranks.comparisons(results)`.
"""

import collections
from collections.abc import Iterator

import numpy as np

from jaxde.results.result import median
from jaxde.study import ranks
from jaxde.study.cell_result import CellResult
from jaxde.study.document import Part, Section, Table, shown
from jaxde.study.findings import PATTERNS
from jaxde.study.folder import Results
from jaxde.study.measures import Row
from jaxde.study.targets import LADDER

_MOST_TALLIES = 20


def _spread(cell: CellResult) -> list[str]:
    """The mean with the standard deviation, the median, the best and the worst of the errors."""
    errors = np.sort(cell.error)
    if cell.f_min is not None:
        errors = np.where(abs(errors) <= LADDER[-1], 0, errors)
    with np.errstate(all="ignore"):
        deviation = errors.std(ddof=1) if len(errors) > 1 else np.nan
        numbers = errors.mean(), median(errors), errors[0], errors[-1]
    mean, *others = (shown(v, ".6g" if cell.f_min is None else ".2e") for v in numbers)
    return [f"{mean} ± {shown(deviation, '.2e')}", *others]


def _errors(results: Results) -> Iterator[Part]:
    signs = ranks.signs(results)
    sign_of = {(sign.task, sign.algorithm): sign.sign for sign in signs}
    rows = [
        [*task, cell.algorithm, *_spread(cell), sign_of.get((task, cell.algorithm), "")]
        for task, cells in results.tasks.items()
        for cell in cells
    ]
    header = ["function", "D", "algorithm", "mean ± deviation", "median", "best", "worst", "test"]
    caption = (
        "The error at the end of a run, with 0 for one up to 1e-8. Without f_min, it is the value."
    )
    if signs:
        caption += (
            f" The test is + if the error is significantly lower than {results.reference}'s, − if "
            "higher, and else = (Mann-Whitney at 5%, with Holm's correction within the task). In "
            "it, all runs that solved the task tie."
        )
        counts = collections.Counter((sign.algorithm, sign.sign) for sign in signs)
        others = [name for name in results.algorithms if name != results.reference]
        tallies = [[name, *(counts[name, sign] for sign in "+=−")] for name in others]
        about = f"On how many tasks the final error is lower than {results.reference}'s (+), not "
        about += "significantly different (=), or higher (−)."
        is_long = len(others) > _MOST_TALLIES
        yield Table("error-tests", about, ["algorithm", *"+=−"], tallies, folded=is_long)
    yield Table("errors", caption, header, rows, folded=len(rows) > 100)


def details(results: Results, rows: list[Row], pairs: list[Row]) -> Section:
    def interval(row: Row, key: str, pattern: str) -> str:
        value, low, high = (shown(row[key + end], pattern) for end in ("", "_low", "_high"))
        return value if low in ("–", high) else f"{value} [{low}, {high}]"

    places = {task: k for k, task in enumerate(results.tasks)}
    cells = [
        [row["function"], row["dim"], row["algorithm"]]
        + [interval(row, key, pattern) for key, pattern in PATTERNS.items()]
        + [shown(row["ert"], ",.0f")]
        for row in sorted(rows, key=lambda row: places[row["function"], row["dim"]])
    ]
    header = ["function", "D", "algorithm", "λf", "λm", "ne", "rne", "R", "ERT"]
    parts: list[Part] = [
        *_errors(results),
        "ERT is the expected running time: the evaluations of all runs, each until it first solved "
        "the task or else until it stopped, over the number of runs that solved it.",
        Table("cells", "Every cell, with 95% intervals.", header, cells, folded=len(cells) > 40),
    ]
    if pairs:
        caption = (
            "Mann-Whitney tests of the runs' ranks, with Holm's correction within each task. "
            "A is the chance that a run of the first ranks ahead of a run of the second."
        )
        tests = [[*list(q.values())[:4], f"{q['effect']:.2f}", f"{q['p_holm']:.2g}"] for q in pairs]
        header = ["function", "D", "first", "second", "A", "p"]
        parts.append(Table("pairwise", caption, header, tests, folded=len(tests) > 20))
    return Section("Tables", parts)


def provenance(results: Results) -> Section:
    machine = ", ".join(f"{name} {value}" for name, value in results.manifest["machine"].items())
    rows = [
        [c.algorithm, *c.task, c.result.digest[:16], "yes" if c.result.portable else "no"]
        for c in results.cells
    ]
    header = ["algorithm", "function", "D", "digest", "portable"]
    table = Table("digests", "The start of each cell's digest.", header, rows, folded=True)
    return Section("How it was run", [f"{machine}.", table])
