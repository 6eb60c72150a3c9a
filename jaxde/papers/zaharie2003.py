"""D. Zaharie (2003): control of population diversity and adaptation in DE."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import stats

from jaxde import algorithms, problems, recorders
from jaxde.aliases import Number
from jaxde.analysis import plots
from jaxde.core.outcome import Status
from jaxde.papers.claims import Claim, verdicts
from jaxde.recorders.recorder import Recorder
from jaxde.study import figures, measures
from jaxde.study.document import Picture, Section, Table, write_csv
from jaxde.study.folder import CellResult, Results
from jaxde.study.model import Cell, Study, replication

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RUNS = 50
DIM, GENERATIONS, EPSILON = 30, 5000, 1e-5
FUNCTIONS = ("ackley", "griewank", "rastrigin")
SWEEP = (0.5, 0.75, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15, 1.2, 1.25, 1.3, 1.4)
_WITH_LAMBDA = (1.0, 1.25)  # the paper gives no γ for this variant
ENDINGS = {"success": Status.TARGET, "premature": Status.CONVERGED, "slow": Status.BUDGET}

Endings: TypeAlias = Sequence[tuple[int, int]]
"""For each of `ENDINGS`, how many runs ended that way, and their mean number of generations."""

# The published endings of 50 runs. Table 2 is by γ and function, and Table 3 by number of islands.
_NONE, _SLOW = (0, 0), (50, 5000)
TABLE_2 = {
    0.5: [
        ((29, 601), (21, 671), _NONE),
        ((39, 495), (11, 947), _NONE),
        ((12, 691), (38, 837), _NONE),
    ],
    0.75: [((42, 652), (8, 701), _NONE), ((50, 530), _NONE, _NONE), ((17, 689), (33, 856), _NONE)],
    1.0: [((50, 2260), _NONE, _NONE), ((50, 1911), _NONE, _NONE), ((50, 2018), _NONE, _NONE)],
    1.25: [(_NONE, _NONE, _SLOW)] * 3,
}
TABLE_3 = {
    1: ((21, 824), (29, 992), _NONE), 2: ((42, 982), (8, 1125), _NONE),
    3: ((49, 1117), (1, 1208), _NONE), 4: ((48, 1215), (2, 1670), _NONE),
    5: ((50, 1302), _NONE, _NONE), 6: ((50, 1311), _NONE, _NONE),
}  # fmt: skip


def study(runs: int = RUNS, seed: int = 0) -> Study:
    """The cells behind the paper's Tables 2 and 3 and Figures 2 and 3, and a finer sweep of γ."""
    common = replication(runs, seed)

    def cells(
        label: str,
        functions: Sequence[str],
        generations: int,
        record: Sequence[Recorder],
        **options: Any,
    ) -> list[Cell]:
        algorithm = algorithms.zaharie(**options)
        budget = {"max_evals": algorithm.size(DIM) * (generations + 1), "target": EPSILON}
        how = common | budget | {"record": record}
        return [Cell(label, algorithm, problems.get(name, DIM), how) for name in functions]

    made: list[Cell] = []
    for gamma in SWEEP:
        made += cells(f"gamma={gamma}", FUNCTIONS, GENERATIONS, (), gamma=gamma)
    for gamma in TABLE_2:
        made += cells(
            f"gamma={gamma} p_inf=0.1", FUNCTIONS, GENERATIONS, (), gamma=gamma, p_inf=0.1
        )
    for gamma in _WITH_LAMBDA:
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
    return Study("Zaharie 2003", tuple(made), protocol, sections=report)


def endings(cell: CellResult) -> list[tuple[int, int]]:
    """The measured `Endings` of a cell. The mean is 0 for an ending that no run had."""
    groups = (cell.result.nit[cell.result.status == status] for status in ENDINGS.values())
    return [(len(nit), round(nit.mean()) if len(nit) else 0) for nit in groups]


def _written(row: Endings) -> list[str]:
    """A row as the paper prints it: "runs/generations" for each ending."""
    return [f"{count}/{generations}" if count else "–" for count, generations in row]


def _row_claim(what: str, cell: CellResult, published: Endings) -> Claim:
    ours, runs = endings(cell), len(cell.result.fun)
    agrees = all(
        stats.fisher_exact([[n, runs - n], [m, RUNS - m]]).pvalue > 0.01
        and (min(n, m) < 5 or abs(g / h - 1) <= 0.25)
        for (n, g), (m, h) in zip(ours, published, strict=True)
    )
    theirs = " ".join(_written(published))
    return Claim(f"{what}: {theirs}", " ".join(_written(ours)), "the rule above", agrees)


def _claims(results: Results) -> Iterator[Claim]:
    for gamma, rows in TABLE_2.items():
        for cell, row in zip(results.of(f"gamma={gamma}"), rows, strict=True):
            yield _row_claim(f"Table 2, {cell.function}, γ = {gamma}", cell, row)
    for count, row in TABLE_3.items():
        yield _row_claim(
            f"Table 3, {count} × {60 // count}", results.of(f"islands={count}")[0], row
        )

    def share(label: str, ending: str) -> list[float]:
        return [100 * (cell.result.status == ENDINGS[ending]).mean() for cell in results.of(label)]

    def trend(text: str, values: Sequence[Number | np.floating], sign: int) -> Claim:
        ours, rule = ", ".join(f"{v:.3g}" for v in values), "they rise" if sign > 0 else "they fall"
        return Claim(text, ours, rule, bool((sign * np.diff(np.asarray(values)) > 0).all()))

    premature: Sequence[float | np.floating] = [
        np.mean(share(f"gamma={gamma}", "premature")) for gamma in (0.5, 1.0)
    ]
    yield trend("A small γ risks premature convergence (% at 0.5, 1)", premature, -1)
    lengths = [np.mean([c.result.nit for c in results.of(f"gamma={g}")]) for g in (0.75, 1.0, 1.25)]
    yield trend("A larger γ is slower (generations at 0.75, 1, 1.25)", lengths, 1)
    premature = [share(f"islands={count}", "premature")[0] for count in (1, 6)]
    yield trend("Islands avoid premature convergence (% with 1, 6)", premature, -1)
    for gamma in _WITH_LAMBDA:
        solved = share(f"F and lambda gamma={gamma}", "success")
        yield Claim(
            f"F and λ at γ = {gamma} do well on Ackley and Griewank, not on Rastrigin",
            ", ".join(f"{value:.0f}%" for value in solved) + " succeed",
            "80% or more, but on Rastrigin",
            min(solved[:2]) >= 80 > solved[2],
        )
    records = [results.of(f"F alone gamma={gamma}")[0].result.record for gamma in TABLE_2]
    mean_F = [record["parameters"][:, 1:21, 0].mean() for record in records]
    yield trend("Figure 2a: a larger γ gives a larger F (mean to generation 100)", mean_F, 1)
    for name, text in (
        ("variance", "3a: a larger γ keeps more variance"),
        ("best", "3b: and a higher f"),
    ):
        yield trend(f"Figure {text} (generation 50)", [r[name][:, 10].mean() for r in records], 1)
    F = results.of("from F=2 p=0.1")[0].result.record["parameters"][:, 20, 0].mean()
    yield Claim(
        "Figure 2b: a poor F = 2 is soon left", f"{F:.2f} at generation 20", "below 1", bool(F < 1)
    )


def _table(name: str, caption: str, rows: Sequence[tuple[CellResult, Endings | None]]) -> Table:
    body = [
        [
            cell.algorithm,
            cell.function,
            *_written(endings(cell)),
            f"{cell.result.fun.mean():.2g}",
            " ".join(_written(published)) if published else "",
        ]
        for cell, published in rows
    ]
    return Table(name, caption, ["setting", "function", *ENDINGS, "mean f", "published"], body)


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

    def beside(suffix: str, gammas: Iterable[float]) -> list[tuple[CellResult, Endings | None]]:
        pairs = ((results.of(f"gamma={g}{suffix}"), TABLE_2.get(g, [None] * 3)) for g in gammas)
        return [pair for cells, rows in pairs for pair in zip(cells, rows, strict=True)]

    islands = [(results.of(f"islands={count}")[0], row) for count, row in TABLE_3.items()]
    tables = [
        _table("table2", "Table 2 and a finer sweep, by the printed rule.", beside("", SWEEP)),
        _table("table2-p-inf", "Table 2 with p_inf = 0.1.", beside(" p_inf=0.1", TABLE_2)),
        _table("table3", "Table 3: 60 members on islands, γ = 0.9.", islands),
    ]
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
        "Rows give runs/mean generations for success, premature convergence and slow convergence. "
        "A row agrees if Fisher's test finds no count different at the 1% level, and the "
        "generations are within 25% wherever both sides have five runs."
    )
    findings = verdicts(list(_claims(results)), rule)
    return [findings, Section("Tables", tables), Section("Figures", pictures)]
