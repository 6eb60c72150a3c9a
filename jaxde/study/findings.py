"""The section of the usual report that says which algorithm is ahead.

Throughout, `rows` is `measures.summary(results)` and `pairs` is `ranks.comparisons(results)`.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import stats

from jaxde.analysis import across_tasks
from jaxde.study import rank_figures, ranks, run_lengths
from jaxde.study.document import Part, Picture, Section, Table, counted, shown
from jaxde.study.folder import Results
from jaxde.study.measures import Row, mean_of
from jaxde.study.ranks import LEVEL

_MOST_COMPARED = 20  # algorithms in the post-hoc test
_RANKING = (
    "Within a task, the runs that solved it rank by how soon they did. The others follow, by their "
    "error. An algorithm's rank on a task is that of its average run, and 1 is best."
)
_COLUMNS = (
    "R is the percentage of runs that solved their task. λf and λm are the correct digits of the "
    "value and of the worst coordinate. ne is the mean number of evaluations until a run stopped. "
    "rne is by how many per cent that exceeds {reference}'s, averaged over the tasks. Wins and "
    "losses count the significant Mann-Whitney tests of two algorithms on one task. summary.csv "
    "has each task by itself."
)
PATTERNS = {"lambda_f": ".1f", "lambda_m": ".1f", "ne": ",.0f", "rne": ".0f", "R": ".0f"}


def _verdict(names: list[str], scores: np.ndarray, pairs: list[Row]) -> str:
    tasks = len(scores)
    if tasks < 2:
        return "One task is too few for a test across tasks."
    if len(names) > 2:
        test, p = "Friedman's test", across_tasks.friedman(scores)[1]
        least = across_tasks.friedman(np.tile(np.arange(len(names)), (tasks, 1)))[1]
    else:
        test = "Wilcoxon's signed-rank test"
        p = across_tasks.signed_rank([pair["effect"] - 0.5 for pair in pairs])
        least = across_tasks.signed_rank(1 + np.arange(tasks))
    verb = "differ" if p < LEVEL else "do not differ significantly"
    caveat = " So few tasks cannot show a difference." if min(p, least) >= LEVEL else ""
    return f"Across the tasks, the algorithms {verb} ({test}, p = {p:.2g}).{caveat}"


def _post_hoc(names: list[str], scores: np.ndarray) -> Iterator[Part]:
    means, p = across_tasks.friedman(scores)
    if not p < LEVEL or len(names) > _MOST_COMPARED:
        return
    test = across_tasks.nemenyi(scores)
    yield (
        "Nemenyi's test says which pairs differ at the 5% level: those whose mean ranks are more "
        f"than the critical difference of {test.critical_difference:.2f} apart."
    )
    caption = "Mean ranks. A bar joins algorithms that Nemenyi's test does not tell apart."
    draw = functools.partial(
        rank_figures.critical_difference, names, means, test.critical_difference
    )
    yield Picture("critical-difference", caption, draw)
    rows = [
        [names[a], names[b], f"{means[b] - means[a]:.2f}", f"{test.p[a, b]:.2g}"]
        for a, b in itertools.combinations(np.argsort(means, kind="stable"), 2)
    ]
    header = ["first", "second", "lead in mean rank", "p"]
    yield Table("post-hoc", "Nemenyi's test.", header, rows, folded=len(rows) > 6)


def _at_fixed_budgets(results: Results) -> Iterator[Part]:
    tasks = ranks.complete_tasks(results)
    cells = [cell for task in tasks for cell in task]
    multiples = [
        10**k for k in range(1, 10) if all(10**k * c.dim in c.error_within for c in cells)
    ][-4:]
    ladders = all(cell.ladder_hits is not None for cell in cells)
    if not (cells and multiples and (ladders or len(results.algorithms) > 1)):
        return
    columns = []
    for multiple in multiples:
        scores = ranks.scores(results, lambda t, n=multiple: ranks.by_error(t, n * t[0].dim))  # type: ignore[misc]
        column = [f"{mean:.2f}" for mean in stats.rankdata(scores, axis=1).mean(0)]
        if ladders:
            shares = [
                {
                    c.algorithm: np.mean(hits <= multiple * c.dim)
                    for c, hits in zip(t, run_lengths.hits_of(t), strict=True)
                }
                for t in tasks
            ]
            for k, name in enumerate(results.algorithms):
                column[k] += f" ({np.mean([share[name] for share in shares]):.2f})"
        columns.append(column)
    caption = "At fixed budgets: the mean rank by the error after so many evaluations."
    if ladders:
        caption += (
            " In brackets is the share of the targets reached by then. These are 51 errors from "
            "100 down to 1e-8, without any beyond the study's own target."
        )
    rows = list(zip(results.algorithms, *columns, strict=True))
    yield Table("fixed-budgets", caption, ["algorithm", *(f"{n:,}·D" for n in multiples)], rows)


def _overview(
    results: Results, rows: list[Row], pairs: list[Row], means: dict[str, float]
) -> Table:
    decided = [
        (q["first"], q["second"]) if q["effect"] > 0.5 else (q["second"], q["first"])
        for q in pairs
        if q["p_holm"] < LEVEL
    ]
    patterns = PATTERNS | {"R": ".1f"}
    table = [
        [name, shown(means.get(name, np.nan), ".2f")]
        + [shown(mean_of(rows, name, key), pattern) for key, pattern in patterns.items()]
        + [sum(pair[side] == name for pair in decided) if pairs else "–" for side in (0, 1)]
        for name in sorted(results.algorithms, key=lambda name: means.get(name, 0))
    ]
    header = ["algorithm", "mean rank", "λf", "λm", "ne", "rne", "R", "wins", "losses"]
    return Table("overview", "Means over the tasks.", header, table)


def section(results: Results, rows: list[Row], pairs: list[Row]) -> Section:
    names, scores = results.algorithms, ranks.scores(results)
    means = (
        dict(zip(names, stats.rankdata(scores, axis=1).mean(0), strict=True)) if len(scores) else {}
    )
    parts: list[Part] = [_RANKING] if len(names) > 1 else []
    if len(means) > 1:
        leaders = [name for name, rank in means.items() if rank == min(means.values())]
        parts.append(
            f"Best mean rank over {counted(len(scores), 'task')}: {', '.join(leaders)} "
            f"({min(means.values()):.2f} of {len(names)}). {_verdict(names, scores, pairs)}"
        )
    judged = [cell for cell in results.cells if cell.has_goal]
    if judged and not any(cell.solved.any() for cell in judged):
        has_target = any(cell.target is not None for cell in judged)
        goal = "reached its target" if has_target else "found the minimum to more than four digits"
        parts.append(f"No run {goal}, so runs rank by their error.")
    if unjudged := dict.fromkeys(cell.function for cell in results.cells if not cell.has_goal):
        parts.append(
            f"No f_min or target is given for {', '.join(unjudged)}. There, runs rank by their "
            "final value, which favours longer runs. R and λf leave those tasks out."
        )
    parts += [_COLUMNS.format(reference=results.reference), _overview(results, rows, pairs, means)]
    post_hoc = _post_hoc(names, scores) if len(scores) else ()
    return Section("Findings", [*parts, *post_hoc, *_at_fixed_budgets(results)])
