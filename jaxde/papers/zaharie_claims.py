"""The claims of Zaharie (2003) that can be checked, and the rule for each."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from jaxde.outcome import Status
from jaxde.papers.claims import HEADER, Claim, Claims, labelled, trend
from jaxde.study.cell_result import CellResult
from jaxde.study.folder import Results

RUNS = 50
WITH_LAMBDA = (1.0, 1.25)  # the paper gives no γ for this variant
COLUMNS = ("success", "its generations", "premature", "its generations", "slow")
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


def endings(cell: CellResult) -> list[tuple[int, int]]:
    """The measured `Endings` of a cell. The mean is 0 for an ending that no run had."""
    groups = (cell.result.nit[cell.result.status == status] for status in ENDINGS.values())
    return [(len(nit), round(nit.mean()) if len(nit) else 0) for nit in groups]


def written(row: Endings) -> list[str]:
    """The `COLUMNS` of a row. A slow run always has all the generations."""
    return [text for count, nit in row for text in (str(count), str(nit) if count else "–")][:-1]


def _row_claim(labels: Sequence[object], cell: CellResult, published: Endings) -> Claim:
    ours, runs = endings(cell), len(cell.result.fun)
    pairs = list(zip(ours, published, strict=True))
    is_refuted = any(
        stats.fisher_exact([[n, runs - n], [m, RUNS - m]]).pvalue <= 0.01
        for (n, _), (m, _) in pairs
    )
    is_as_quick = all(min(n, m) < 5 or abs(g / h - 1) <= 0.25 for (n, g), (m, h) in pairs)
    both = (f"{a} ({b})" for a, b in zip(written(ours), written(published), strict=True))
    return Claim((*labels, *both), is_as_quick and not is_refuted, is_refuted)


def _at(*gammas: float) -> list[str]:
    return [f"at {'' if k else 'γ = '}{gamma:g}" for k, gamma in enumerate(gammas)]


def _in_the_text(results: Results) -> Iterator[Claim]:
    def share(label: str, ending: str) -> list[float]:
        return [100 * (cell.result.status == ENDINGS[ending]).mean() for cell in results.of(label)]

    premature: list[Any] = [np.mean(share(f"gamma={gamma}", "premature")) for gamma in (0.5, 1.0)]
    yield trend("A small γ risks premature convergence", premature, _at(0.5, 1), -1, "%")
    gammas = 0.75, 1.0, 1.25
    lengths = [np.mean([c.result.nit for c in results.of(f"gamma={g}")]) for g in gammas]
    yield trend("A larger γ takes more generations", lengths, _at(*gammas), 1)
    premature = [share(f"islands={count}", "premature")[0] for count in (1, 6)]
    yield trend("Islands avoid premature convergence", premature, ["with one", "with six"], -1, "%")
    for gamma in WITH_LAMBDA:
        solved = share(f"F and lambda gamma={gamma}", "success")
        row = (
            f"F and λ at γ = {gamma:g} succeed, except on Rastrigin",
            labelled(solved, ["on Ackley", "on Griewank", "on Rastrigin"], "%"),
            "only the last is under 80%",
        )
        yield Claim(row, min(solved[:2]) >= 80 > solved[2])


def _in_the_figures(results: Results) -> Iterator[Claim]:
    records = [results.of(f"F alone gamma={gamma}")[0].result.record for gamma in TABLE_2]
    mean_F = [record["parameters"][:, 1:21, 0].mean() for record in records]
    yield trend(
        "Figure 2a: a larger γ gives a larger mean F, to generation 100", mean_F, _at(*TABLE_2), 1
    )
    F = results.of("from F=2 p=0.1")[0].result.record["parameters"][:, 20, 0].mean()
    row = "Figure 2b: a poor F = 2 is soon left", f"{F:.2f} at generation 20", "below 1"
    yield Claim(row, bool(F < 1))
    for name, text in (
        ("variance", "3a: a larger γ keeps more variance"),
        ("best", "3b: and a higher f"),
    ):
        values = [record[name][:, 10].mean() for record in records]
        yield trend(f"Figure {text}, at generation 50", values, _at(*TABLE_2), 1)


def check(results: Results) -> list[Claims]:
    by_gamma = [
        _row_claim((gamma, cell.function), cell, row)
        for gamma, rows in TABLE_2.items()
        for cell, row in zip(results.of(f"gamma={gamma}"), rows, strict=True)
    ]
    by_islands = [
        _row_claim((count, 60 // count), results.of(f"islands={count}")[0], row)
        for count, row in TABLE_3.items()
    ]
    others = [*_in_the_text(results), *_in_the_figures(results)]
    return [
        Claims(
            "claims-table2", "Table 2: measured (published).", ["γ", "function", *COLUMNS], by_gamma
        ),
        Claims(
            "claims-table3",
            "Table 3, Rastrigin at γ = 0.9: measured (published).",
            ["islands", "members", *COLUMNS],
            by_islands,
        ),
        Claims("claims", "The claims of the text and the figures.", HEADER, others),
    ]
