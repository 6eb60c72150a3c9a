"""J. Tvrdík, "Differential evolution with competitive setting of control parameters" (2007).

tvrdik2007.csv holds the figures of its Tables 1 and 2. Except for DEBR18, `ne` is derived
from the published `rne`.
"""

import csv
import dataclasses
from collections.abc import Sequence
from importlib import resources

import numpy as np

from jaxde import algorithms as library
from jaxde import checks, problems
from jaxde.papers.claims import FEWEST_RUNS
from jaxde.study import findings, measures
from jaxde.study.design import design
from jaxde.study.document import Part, Section, Table, shown
from jaxde.study.folder import Results
from jaxde.study.model import Study
from jaxde.study.report import standard_sections

RUNS = 100
ALGORITHMS = ("debr18", "der9", "debest9", "deradp3", "der", "sade", "crs8hc", "soma")
FUNCTIONS = ("ackley", "sphere", "griewank", "rastrigin", "rosenbrock", "schwefel")
DIMS = (2, 5, 10, 30)
READINGS = ("tables", "text")

_BOXES = {"ackley": 30, "griewank": 400}
_CORRECTIONS = (
    "The paper has two interpretations, or 'readings': one follows its text, and one its tables. "
    "Both correct it: Rosenbrock's box is ±2.048, Schwefel's function has a minus sign, the second "
    "branch of eq. 4 is 1 − |fmin/fmax| with F_min = 0.4, and points that leave the box are "
    "mirrored back."
)
_MEASURES = (
    "λf and λm are the correct digits of the value and of the worst coordinate. R is the "
    "percentage of runs with λf > 4. ne is the mean number of evaluations, and rne its excess over "
    "DEBR18's in per cent."
)
_DEPARTURES = (
    "The 'tables' reading departs from the paper's text where the published figures call for it:",
    "(1) crossover forces a coordinate only if none was drawn;",
    "(2) Ackley's sum of squares is not divided by D;",
    "(3) Griewank's cosines take x/j, not x/√j;",
    "(4) SADE keeps its new parameters even after a failed trial;",
    "(5) DEBEST's base is a random member (a guess, which does not fit the Rosenbrock rows);",
    "(6) where the true value is 0, one digit fewer counts as correct than eq. 8 says;",
    "(7) Schwefel's minimum is −418.9829 D at 420.97.",
)


def _algorithm(name: str, tables: bool) -> library.Algorithm:
    options: dict[str, str] = {}
    if tables and name not in ("crs8hc", "soma"):
        options["forced"] = "if_empty"
        options |= {"base": "random"} if name in ("debr18", "debest9") else {}
        options |= {"keep": "always"} if name == "sade" else {}
    return library.get(name, **options)


def problem(name: str, dim: int, tables: bool) -> problems.Problem:
    """A problem as the paper has it. `tables` selects the "tables" reading over the "text" one."""
    options: dict[str, dict[str, float]] = {
        "ackley": {"decay": 0.02, "averaged": not tables},
        "griewank": {"root": not tables},
    }
    found = problems.get(name, dim, **options.get(name, {}))
    if name in _BOXES:
        return dataclasses.replace(found, bounds=np.tile([-1.0, 1.0], (dim, 1)) * _BOXES[name])
    if name == "schwefel" and tables:
        return dataclasses.replace(found, f_min=-418.9829 * dim, x_min=np.full(dim, 420.97))
    return found


def study(
    runs: int = RUNS,
    seed: int = 0,
    algorithms: Sequence[str] = ALGORITHMS,
    functions: Sequence[str] = FUNCTIONS,
    dims: Sequence[int] = DIMS,
    reading: str = "tables",
) -> Study:
    """The paper's comparison, or a part of it.

    The "text" reading follows the paper's text, except for `_CORRECTIONS`. The "tables" reading
    also makes the `_DEPARTURES` that it takes to match the published figures.
    """
    reading = checks.choice("reading", reading, READINGS)
    tables = reading == "tables"
    names = {checks.choice("algorithm", name, ALGORITHMS) for name in algorithms}
    chosen = {checks.choice("function", name, FUNCTIONS) for name in functions}
    sizes = sorted({checks.count("each of dims", dim, 1) for dim in dims})
    grid = design(
        [_algorithm(name, tables) for name in ALGORITHMS if name in names],
        [problem(name, dim, tables) for dim in sizes for name in FUNCTIONS if name in chosen],
        title=f"Tvrdík 2007, '{reading}' reading",
        runs=runs,
        seed=seed,
    )
    protocol: dict[str, object] = {"paper": "tvrdik2007", "reading": reading, "reference": "debr18"}
    protocol |= {"lost_at_zero": int(tables)}
    return dataclasses.replace(grid, protocol=protocol, sections=report)


def published() -> dict[tuple[str, str, int], dict[str, float]]:
    """The paper's figures, by algorithm, function and dimension."""
    text = resources.files(__package__).joinpath("tvrdik2007.csv").read_text("utf-8")
    return {
        (row.pop("algorithm"), row.pop("function"), int(row.pop("dim"))): {
            key: float(value) for key, value in row.items()
        }
        for row in csv.DictReader(text.splitlines())
    }


def disagreement(row: measures.Row, other: dict[str, float]) -> str:
    """Says how `row` differs from `other` in ne and R. The text is empty if they agree.

    They agree within four standard errors of the difference, plus 2% of ne or two points of R.
    """
    runs, other_runs, deviation = row["runs"], other.get("runs", RUNS), np.nan_to_num(row["ne_sd"])
    ne_error = np.sqrt(deviation**2 / runs + other.get("ne_sd", deviation) ** 2 / other_runs)
    pooled = (row["R"] * runs + other["R"] * other_runs) / (runs + other_runs)
    R_error = np.sqrt(pooled * (100 - pooled) * (1 / runs + 1 / other_runs))
    allowed = {"ne": 4 * ne_error + 0.02 * other["ne"], "R": 4 * R_error + 2}
    return ", ".join(
        f"{key} {row[key]:,.0f} against {other[key]:,.0f}"
        for key, limit in allowed.items()
        if abs(row[key] - other[key]) > limit
    )


_PATTERNS = findings.PATTERNS | {"ne": ".0f"}  # as the paper prints it
_SYMBOLS = {"lambda_f": "λf", "lambda_m": "λm", "ne": "ne", "rne": "rne", "R": "R"}


def _heading(name: str) -> str:
    return name.upper() + (" (reconstruction)" if name == "crs8hc" else "")


def _tables(results: Results, rows: list[measures.Row]) -> list[Table]:
    """Tables 1 to 3, with each published figure in brackets after ours.

    The paper sets four algorithms side by side. That would be too wide here, so each gets a table.
    """
    paper, tables = published(), []
    twins = [paper.get((row["algorithm"], row["function"], row["dim"])) for row in rows]

    def both(ours: float, theirs: float, pattern: str) -> str:
        return f"{shown(ours, pattern)} ({shown(theirs, pattern)})"

    for name in results.algorithms:
        body = [
            [row["function"], row["dim"]]
            + [both(row[k], twin[k] if twin else np.nan, p) for k, p in _PATTERNS.items()]
            for row, twin in zip(rows, twins, strict=True)
            if row["algorithm"] == name
        ]
        number = 1 + ALGORITHMS.index(name) // 4
        caption = f"Table {number}, {_heading(name)}: measured (published)."
        tables.append(
            Table(f"table{number}-{name}", caption, ["function", "D", *_SYMBOLS.values()], body)
        )
    theirs = [row | twin for row, twin in zip(rows, twins, strict=True) if twin]
    means = {"lambda_f": ".1f", "lambda_m": ".1f", "rne": ".0f", "R": ".1f"}
    body = [
        [_heading(name)]
        + [
            both(measures.mean_of(rows, name, k), measures.mean_of(theirs, name, k), p)
            for k, p in means.items()
        ]
        for name in results.algorithms
    ]
    caption = f"Table 3, means over these {len(results.tasks)} tasks: measured (published)."
    return [*tables, Table("table3", caption, ["algorithm", *(_SYMBOLS[k] for k in means)], body)]


def report(results: Results) -> list[Section]:
    """Our figures beside the paper's, followed by the usual report."""
    rows, paper = measures.summary(results), published()
    keys = [(row["algorithm"], row["function"], row["dim"]) for row in rows]
    verdicts = {k: disagreement(r, paper[k]) for k, r in zip(keys, rows, strict=True) if k in paper}
    differing = [[*key, why] for key, why in verdicts.items() if why]
    is_tables = results.manifest["protocol"]["reading"] == "tables"
    verdict = (
        "agree with the published ne and R within sampling error (four standard errors, plus 2%)."
    )
    if min(row["runs"] for row in rows) < FEWEST_RUNS:
        verdict = (
            f"have too few runs to be compared with the published ones: it takes {FEWEST_RUNS}."
        )
    parts: list[Part] = [
        _CORRECTIONS,
        _MEASURES,
        *(
            _DEPARTURES
            if is_tables
            else ["The 'text' reading departs from the text in nothing else."]
        ),
        *_tables(results, rows),
        f"{len(verdicts) - len(differing)} of {len(verdicts)} cells {verdict}",
    ]
    if differing:
        header = ["algorithm", "function", "D", "measured against published"]
        parts.append(Table("differences", "The cells that do not agree.", header, differing))
    ranks, *rest = standard_sections(results)
    return [Section("Beside the paper", parts), Section("Ranks", ranks.parts), *rest]
