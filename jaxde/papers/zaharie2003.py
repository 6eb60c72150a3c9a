"""D. Zaharie (2003): control of population diversity and adaptation in DE."""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxde import algorithms, checks, problems, recorders
from jaxde.analysis import plots
from jaxde.papers.claims import verdicts
from jaxde.papers.zaharie_claims import (
    COLUMNS,
    ENDINGS,
    RUNS,
    TABLE_2,
    TABLE_3,
    WITH_LAMBDA,
    check,
    endings,
    written,
)
from jaxde.recorders.recorder import Recorder
from jaxde.study import figures, measures
from jaxde.study.document import Picture, Section, Table, write_csv
from jaxde.study.folder import Results
from jaxde.study.model import Cell, Study, replication

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIM, GENERATIONS, EPSILON = 30, 5000, 1e-5
FUNCTIONS = ("ackley", "griewank", "rastrigin")
SWEEP = (0.5, 0.75, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15, 1.2, 1.25, 1.3, 1.4)
_P_INF = {"tables": 0.1, "text": 0.01}
_READINGS = {
    "tables": "The 'tables' reading takes p_inf = 0.1, where the text gives 0.01 as an example. It "
    "was chosen among some twenty readings on Table 2 alone, so Table 3 is a test of it.",
    "text": "The 'text' reading takes p_inf = 0.01, which the text gives as an example.",
}


def study(runs: int = RUNS, seed: int = 0, reading: str = "tables") -> Study:
    """The cells behind the paper's Tables 2 and 3 and Figures 2 and 3, and a finer sweep of γ.

    The readings "tables" and "text" differ in the least p.
    """
    common, reading = replication(runs, seed), checks.choice("reading", reading, _READINGS)

    def cells(
        label: str,
        functions: Sequence[str],
        generations: int,
        record: Sequence[Recorder],
        **options: Any,
    ) -> list[Cell]:
        algorithm = algorithms.zaharie(p_inf=_P_INF[reading], **options)
        budget = {"max_evals": algorithm.size(DIM) * (generations + 1), "target": EPSILON}
        how = common | budget | {"record": record}
        return [Cell(label, algorithm, problems.get(name, DIM), how) for name in functions]

    made: list[Cell] = []
    for gamma in SWEEP:
        made += cells(f"gamma={gamma}", FUNCTIONS, GENERATIONS, (), gamma=gamma)
    for gamma in WITH_LAMBDA:
        label = f"F and lambda gamma={gamma}"
        made += cells(label, FUNCTIONS, GENERATIONS, (), gamma=gamma, adapt="F,lambda")
    for count in TABLE_3:
        options = {"gamma": 0.9, "islands": count, "population": 60}
        made += cells(f"islands={count}", ["rastrigin"], GENERATIONS, (), **options)
    record = [make(every=5) for make in (recorders.parameters, recorders.variance, recorders.best)]
    for gamma in TABLE_2:
        made += cells(
            f"F alone gamma={gamma}", ["ackley"], 500, record, gamma=gamma, adapt="F", F=1
        )
    made += cells("from F=2 p=0.1", ["ackley"], 100, [recorders.parameters()], F=2, p=0.1)
    protocol: dict[str, object] = {"paper": "zaharie2003", "reference": "gamma=1.0"}
    protocol["reading"] = reading
    return Study(f"Zaharie 2003, '{reading}' reading", tuple(made), protocol, sections=report)


def _table(name: str, caption: str, results: Results, labels: Iterable[str]) -> Table:
    cells = [cell for label in labels for cell in results.of(label)]
    rows = [
        [c.algorithm, c.function, *written(endings(c)), f"{c.result.fun.mean():.2g}"] for c in cells
    ]
    return Table(name, caption, ["setting", "function", *COLUMNS, "mean f"], rows)


def _sweep_figure(results: Results) -> "Figure":
    figure, axes = figures.panels(2, size=(4.8, 3.2))
    styles: dict[str, plots.Style] = {
        name: plots.line_style(k) | {"marker": "."} for k, name in enumerate(FUNCTIONS)
    }
    for k, name in enumerate(FUNCTIONS):
        cells = [results.of(f"gamma={gamma}")[k] for gamma in SWEEP]
        axes[0].plot(SWEEP, [100 * cell.result.success.mean() for cell in cells], **styles[name])
        axes[1].plot(SWEEP, [endings(cell)[0][1] or np.nan for cell in cells], **styles[name])
        count, generations = np.array([rows[k][0] for rows in TABLE_2.values()], float).T
        look: plots.Style = {
            "color": plots.COLOURS[k],
            "marker": "o^s"[k],
            "linestyle": "",
            "fillstyle": "none",
        }
        axes[0].plot(list(TABLE_2), 100 * count / RUNS, **look)
        axes[1].plot(list(TABLE_2), np.where(count > 0, generations, np.nan), **look)
        styles[f"{name}, published"] = look
    axes[0].set(xlabel="γ", ylabel="successful runs (%)")
    axes[1].set(xlabel="γ", ylabel="their mean generations")
    return figures.legend(figure, styles)


def _curves(results: Results, number: int) -> "Figure":
    """The paper's Figure 2 or 3, by its `number`."""
    figure, axes = figures.panels(2, size=(4.8, 3.2))
    styles = {f"γ = {gamma}": plots.line_style(k) for k, gamma in enumerate(TABLE_2)}
    for gamma, style in zip(TABLE_2, styles.values(), strict=True):
        result = results.of(f"F alone gamma={gamma}")[0].result
        if number == 2:
            plots.parameters(result, axes[0], (0, 0), **style).set(ylabel="F", title="F alone")
        else:
            plots.variance(result, axes[0], **style)
            plots.best(result, axes[1], **style)
    if number == 2:
        for k, name in enumerate("Fp"):
            styles[name] = plots.line_style(4 + 2 * k)
            plots.parameters(
                results.of("from F=2 p=0.1")[0].result, axes[1], (k, 0), **styles[name]
            )
        axes[1].set_title("F and p, γ = 1")
    return figures.legend(figure, styles)


def report(results: Results) -> list[Section]:
    """The paper's claims, tables and figures. It also adds the endings to summary.csv."""
    rows = measures.summary(results)
    for row, cell in zip(rows, results.cells, strict=True):
        for name, (count, generations) in zip(ENDINGS, endings(cell), strict=True):
            row |= {name: count, f"{name}_generations": generations if count else np.nan}
    write_csv(results.folder / "summary.csv", rows, measures.SUMMARY_COLUMNS)
    if results.failures:
        return [Section("Findings", ["The claims are checked once every cell has a result."])]

    tables = [
        _table(
            "table2", "Table 2, with a finer sweep of γ.", results, (f"gamma={g}" for g in SWEEP)
        ),
        _table(
            "table2-p-inf",
            "Table 2 with p_inf = 0.1.",
            results,
            (f"gamma={g} p_inf=0.1" for g in TABLE_2),
        ),
        _table(
            "table3", "Table 3: 60 members on islands.", results, (f"islands={n}" for n in TABLE_3)
        ),
    ]
    tables = [table for table in tables if table.rows]  # only folders of 0.1.0 have the second
    partial, where = functools.partial, "on Ackley's function; the paper does not name its own."
    pictures = [
        Picture(
            "sweep", "The sweep of γ beside the published rows.", partial(_sweep_figure, results)
        ),
        Picture(
            "figure2",
            f"Figure 2: mean parameters of the first coordinate {where}",
            partial(_curves, results, 2),
        ),
        Picture(
            "figure3", f"Figure 3: medians and quartiles {where}", partial(_curves, results, 3)
        ),
    ]
    rule = (
        "A run is a success if it reaches f ≤ 1e-5, premature if its variance collapses first, and "
        "slow if it does neither in 5,000 generations. The tables count such runs, of which the "
        "paper has 50, and give their mean generations. A row agrees if Fisher's test finds no "
        "count different at the 1% level, and the generations are within 25% wherever both sides "
        "have five runs."
    )
    reading = _READINGS[results.manifest["protocol"].get("reading", "text")]
    findings = verdicts(results, check(results), reading, rule)
    return [findings, Section("Tables", tables), Section("Figures", pictures)]
