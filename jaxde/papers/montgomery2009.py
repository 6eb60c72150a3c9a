"""J. Montgomery (2009): difference vectors and movement in solution space."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import algorithms, problems, recorders
from jaxde.algorithms.competitive import Competitive
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.analysis import plots, statistics
from jaxde.papers import claims
from jaxde.papers import montgomery_claims as paper
from jaxde.recorders.built_in import move_lengths
from jaxde.recorders.movement import MOVE_CLASSES
from jaxde.recorders.recorder import Generation, Recorder
from jaxde.study import figures, measures
from jaxde.study.cell_result import CellResult
from jaxde.study.document import Picture, Section, Table, shown, write_csv
from jaxde.study.folder import Results
from jaxde.study.model import Cell, Study, replication

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RUNS = 100
POPULATION = 50
THRESHOLD = 0.2  # a move or a vector is large above this share of the box's diagonal
SUMMARY_COLUMNS = ("problem", "dim", "F", "CR", "max_evals", "fifth", "move", "good", "bad")

# Table II: the generations that each instance is given.
GENERATIONS = {
    ("beale", 2): 40, ("peaks", 2): 40, ("branin", 2): 200, ("himmelblau", 2): 200,
    ("foxholes", 2): 150, ("schwefel", 10): 1200, ("langerman", 2): 120, ("langerman", 10): 1600,
    ("modified_foxholes", 2): 80, ("modified_foxholes", 10): 500,
    ("shubert", 2): 700, ("shubert", 10): 7000,
}  # fmt: skip


# The names of stored cells hash this function's name, so it must keep that name.
def _borderline(generation: Generation) -> Array:
    """The counts of section III-D, in the order of `montgomery_claims.BORDERLINE`."""
    move, vector = move_lengths(generation)
    fake_large, small = (move > THRESHOLD) & (vector <= THRESHOLD), move <= THRESHOLD
    apart = jnp.maximum(abs(move - THRESHOLD), abs(vector - THRESHOLD))
    kinds = [fake_large, fake_large & (apart <= 0.1), fake_large & (apart <= 0.05)]
    kinds += [small, small & (2 * vector < move), small & (5 * vector < move)]
    return jnp.stack([(kind & generation.tried).sum(dtype=jnp.int32) for kind in kinds])


def _de(mutation: str, F: float, CR: float) -> Competitive:
    return algorithms.de(mutation, F, CR, population=POPULATION, repair="clip", ties=True)


def study(runs: int = RUNS, seed: int = 0) -> Study:
    """The paper's experiments: a sweep of F and CR on Peaks, and four variants on each problem."""
    common = replication(runs, seed)

    def cell(
        label: str, algorithm: Algorithm, task: tuple[str, int], generations: int, *record: Recorder
    ) -> Cell:
        budget = {"max_evals": POPULATION * (generations + 1), "ftol": 0, "record": record}
        return Cell(label, algorithm, problems.get(*task), common | budget)

    cells = []
    for CR in (0.1, 0.9):
        for F in (0.2, 0.5, 0.8):
            record = recorders.moves(every=10), recorders.clusters(F)
            made = cell(paper.sensitivity(F, CR), _de("rand/1", F, CR), ("peaks", 2), 50, *record)
            cells.append(dataclasses.replace(made, family="rand/1", sweep={"F": F, "CR": CR}))
    plain = _de("rand/1", 0.8, 0.9)
    for task, generations in GENERATIONS.items():
        moves = recorders.moves(every=generations // 5)
        clusters = recorders.clusters(every=1 if generations < 2000 else 5)
        borderline = Recorder("borderline", _borderline, "sum", every=generations)
        more = recorders.improvement(every=generations), borderline
        cells.append(cell("rand/1", plain, task, generations, moves, clusters, *more))
        for mutation in paper.GREEDY:
            record = moves, recorders.clusters(every=generations // 5)
            cells.append(cell(mutation, _de(mutation, 0.8, 0.9), task, generations, *record))
        cells.append(cell("avoiding", algorithms.avoid_large(plain), task, generations))
    protocol: dict[str, object] = {"paper": "montgomery2009", "reference": "rand/1"}
    return Study("Montgomery 2009", tuple(cells), protocol, sections=report)


def _summary(cells: list[CellResult]) -> list[measures.Row]:
    rows = []
    for cell in cells:
        origin, counts = cell.result.origin, paper.moves_by_fifth(cell)
        setting = origin["algorithm"]["settings"][0]
        start = cell.function, cell.dim, setting["F"], setting["CR"], origin["max_evals"]
        for fifth, k in np.ndindex(5, len(MOVE_CLASSES)):
            values = *start, fifth + 1, MOVE_CLASSES[k], *counts[fifth, k].round(6).tolist()
            rows.append(dict(zip(SUMMARY_COLUMNS, values, strict=True)))
    return rows


def _chart(cells: list[CellResult], columns: int) -> "Figure":
    figure, axes = figures.panels(len(cells), columns, size=(10 / max(columns, 2.4), 2.5))
    for ax, cell in zip(axes, cells, strict=True):
        title = f"{cell.function}, D = {cell.dim}"
        plots.moves(cell.result, ax).set_title(cell.algorithm if cell.sweep else title)
        plots.clusters(cell.result, ax.twinx(), color="black", linewidth=1.2).set_ylim(bottom=0)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _avoidance(results: Results) -> Table:
    """Compares DE that avoids large vectors with plain DE, on each task."""
    rows: list[list[Any]] = []
    for (function, dim), cells in results.tasks.items():
        pair = [cell for cell in cells if cell.algorithm in ("rand/1", "avoiding")]
        if len(pair) == 2:
            # Differences at the level of rounding are ties.
            errors = [
                np.maximum((c.result.fun - (c.f_min or 0)) / max(abs(c.f_min or 0), 1), 1e-10)
                for c in pair
            ]
            (test,) = statistics.compare({"avoiding": errors[1], "plain": errors[0]})
            rows.append([function, dim, *(f"{np.median(e):.1e}" for e in errors),
                         *(f"{100 * c.solved.mean():.0f}" for c in pair), test])  # fmt: skip
    for row, p in zip(rows, statistics.holm([row[-1].p for row in rows]), strict=True):
        effect = row.pop().effect
        verdict = "no difference" if p >= 0.05 else "better" if effect > 0.5 else "worse"
        row += [f"{effect:.2f}", f"{p:.2g}", verdict]
    header = [
        "problem",
        "D",
        "error, plain",
        "error, avoiding",
        "R, plain",
        "R, avoiding",
        "A",
        "p",
        "verdict",
    ]
    caption = (
        "Avoiding large vectors against plain DE: the median relative error at the end, floored at "
        "1e-10; R, the percentage of runs with four correct digits; and a Mann-Whitney test of the "
        "errors with Holm's correction. A is the chance that a run that avoids them ends lower."
    )
    return Table("avoidance", caption, header, rows)


def _improvements(cells: list[CellResult]) -> Table:
    rows = [
        [*c.task, *(shown(v, ".3g") for v in plots.mean_improvement(c.result)[1:])] for c in cells
    ]
    header = ["problem", "D", *(name.replace("_", " ") for name in MOVE_CLASSES[1:])]
    return Table("table3", "Table III: the mean improvement of a good move.", header, rows)


def _borderlines(cells: list[CellResult]) -> Table:
    rows = [
        [*c.task, *(shown(v, ".1f") for v in paper.borderline_shares(c).values())] for c in cells
    ]
    caption = "Section III-D: moves near the threshold, in per cent of their class."
    return Table("borderline", caption, ["problem", "D", *paper.BORDERLINE], rows)


def report(results: Results) -> list[Section]:
    """The paper's claims, tables and figures. It also writes cells.csv and summary.csv."""
    plain = results.of("rand/1")
    peaks = [cell for cell in results.cells if cell.sweep]
    write_csv(results.folder / "cells.csv", measures.summary(results), measures.SUMMARY_COLUMNS)
    write_csv(results.folder / "summary.csv", _summary(peaks + plain), SUMMARY_COLUMNS)
    if results.failures:
        return [Section("Findings", ["The claims are checked once every cell has a result."])]
    charts = {
        "Figure 2: Peaks, for each CR and F": (peaks, 3),
        "Figure 3: five problems of two variables, and Schwefel's of ten": (plain[:6], 3),
        "Figure 4: three problems, of two and of ten variables": (plain[6:], 2),
        **{f"Section III-E: {name}": (results.of(name), 3) for name in paper.GREEDY},
    }
    pictures = [
        Picture(
            f"moves-{k}",
            f"{title}. The line is the number of clusters.",
            functools.partial(_chart, *how),
        )
        for k, (title, how) in enumerate(charts.items(), 1)
    ]
    findings = claims.verdicts(
        results,
        paper.check(results),
        "A move is the way from a target to its trial, and is good if the trial is accepted. It is "
        "large if it is longer than 0.2 diagonals of the box. It is fake if its difference vector "
        "is of the other size, and else real. A fifth is a fifth of the generations.",
        "Difference vectors are measured after scaling by F, strays are clipped, and ties are "
        "accepted. The paper does not define its problems; these are the standard forms.",
    )
    return [
        dataclasses.replace(findings, parts=[*findings.parts, _avoidance(results)]),
        Section("Tables", [_improvements(plain), _borderlines(plain)]),
        Section("Figures", pictures),
    ]
