"""The claims of Montgomery (2009) that can be checked, and the rule for each."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxde.aliases import AnyArray
from jaxde.analysis.plots import mean_improvement
from jaxde.papers.claims import HEADER, Claim, Claims, labelled, trend
from jaxde.recorders.movement import MOVE_CLASSES
from jaxde.study.cell_result import CellResult
from jaxde.study.folder import Results

REAL_SMALL, FAKE_SMALL, REAL_LARGE, FAKE_LARGE = range(4)
GOOD = 0
GREEDY = ("best/1", "target-to-best/1")
BORDERLINE = (
    "fake large within 0.1",
    "fake large within 0.05",
    "small, vector under half",
    "small, vector under a fifth",
)

_, _FS, _RL, _FL = MOVE_CLASSES
# For each task, three classes of moves, from the highest mean improvement to the lowest.
TABLE_III = {
    ("beale", 2): (_RL, _FS, _FL), ("peaks", 2): (_FL, _FS, _RL), ("branin", 2): (_RL, _FS, _FL),
    ("himmelblau", 2): (_RL, _FS, _FL), ("foxholes", 2): (_FS, _FL, _RL),
    ("schwefel", 10): (_FS, _FL, _RL), ("langerman", 2): (_FL, _FS, _RL),
    ("langerman", 10): (_RL, _FL, _FS), ("modified_foxholes", 2): (_FL, _FS, _RL),
    ("modified_foxholes", 10): (_FS, _RL, _FL), ("shubert", 2): (_FL, _FS, _RL),
    ("shubert", 10): (_RL, _FS, _FL),
}  # fmt: skip


def sensitivity(F: float, CR: float) -> str:
    """The label of a cell in the sweep of F and CR."""
    return f"CR={CR} F={F}"


def moves_by_fifth(cell: CellResult) -> np.ndarray:
    """The mean moves per generation, indexed by fifth of the run, class, and good or bad."""
    every = cell.result.origin["record"]["moves"]["every"]
    return cell.result.record["moves"][:, 1:].mean(0) / every


def _percent(part: AnyArray, whole: AnyArray) -> np.ndarray:
    return 100 * np.asarray(part) / np.where(whole > 0, whole, np.nan)


def _shares(cell: CellResult, good_only: bool = False) -> np.ndarray:
    """Each class's percentage of the moves, indexed by fifth of the run and class."""
    counts = moves_by_fifth(cell)[..., GOOD] if good_only else moves_by_fifth(cell).sum(-1)
    return _percent(counts, counts.sum(1, keepdims=True))


def improvement_order(cell: CellResult) -> tuple[str, ...]:
    """The classes of Table III, from the highest measured mean improvement to the lowest."""
    means = np.nan_to_num(mean_improvement(cell.result)[1:], nan=-np.inf)
    return tuple(MOVE_CLASSES[1 + k] for k in np.argsort(-means))


def borderline_shares(cell: CellResult) -> dict[str, float]:
    """For each kind of move in `BORDERLINE`, its percentage of the fake large or small moves."""
    counts = cell.result.record["borderline"].sum((0, 1)).reshape(2, 3)
    return dict(zip(BORDERLINE, _percent(counts[:, 1:], counts[:, :1]).ravel(), strict=True))


def _within(
    paper: str,
    values: ArrayLike,
    low: float,
    high: float,
    unit: str = "%",
    on: Sequence[str] = ("",),
) -> Claim:
    """A claim that agrees if all the measured values lie in [low, high]. `on` labels them."""
    found = np.ravel(values)
    rule = f"from {low:g} to {high:g}{unit}" if low < high else f"exactly {low:g}{unit}"
    rule = f"at least {low:g}{unit}" if high == np.inf else rule
    return Claim(
        (paper, labelled(found, on, unit), rule), bool(((low <= found) & (found <= high)).all())
    )


def _peaks(results: Results) -> Iterator[Claim]:
    def cell(F: float, CR: float) -> CellResult:
        return results.of(sensitivity(F, CR))[0]

    timid, at_CR = [cell(0.2, CR) for CR in (0.1, 0.9)], ["at CR = 0.1", "at 0.9"]
    absent = [_shares(c)[:, [FAKE_SMALL, REAL_LARGE]].sum() for c in timid]
    yield _within("Peaks, F = 0.2: no fake small or real large moves", absent, 0, 0, on=at_CR)
    early = [[_shares(c, good)[0, FAKE_LARGE] for c in timid] for good in (False, True)]
    yield _within(
        "Peaks, F = 0.2, early: just under half of all moves are fake large",
        early[0],
        40,
        50,
        on=at_CR,
    )
    yield _within(
        "Peaks, F = 0.2, early: about a third of good moves are fake large",
        early[1],
        25,
        42,
        on=at_CR,
    )
    for F, share in ((0.5, 40), (0.8, 30)):
        text = f"Peaks, CR = 0.9, F = {F}, first fifth: {share}% of good moves are fake large"
        yield _within(text, _shares(cell(F, 0.9), True)[0, FAKE_LARGE], share - 5, share + 5)
    large = [_shares(cell(F, 0.9))[:, REAL_LARGE:].sum(1).mean() for F in (0.2, 0.5, 0.8)]
    text = "Peaks, CR = 0.9: a higher F makes more large moves"
    yield trend(text, large, ["at F = 0.2", "at 0.5", "at 0.8"], 1, "%")


def _problems(cells: dict[tuple[str, int], CellResult]) -> Iterator[Claim]:
    for name in ("branin", "himmelblau"):
        good = _shares(cells[name, 2], True)
        yield _within(
            f"{name}: good real large moves die out (last fifth)", good[4, REAL_LARGE], 0, 0.5
        )
        yield _within(
            f"{name}: good fake large moves go on (last fifth)", good[4, FAKE_LARGE], 1, 100
        )
    for task in (("foxholes", 2), ("schwefel", 10)):
        counts = moves_by_fifth(cells[task])[:3]
        text = f"{task[0]}: few moves are good (first three fifths)"
        yield _within(text, _percent(counts[..., GOOD].sum(), counts.sum()), 0, 20)
    good = moves_by_fifth(cells["schwefel", 10])[..., GOOD]
    text = "schwefel: most good moves are real large"
    yield _within(text, _percent(good[:, REAL_LARGE].sum(), good.sum()), 50, 100)
    clusters = cells["schwefel", 10].result.record["clusters"]
    yield _within(
        "schwefel: a run peaks at over 20 clusters (median)", np.median(clusters.max(1)), 20, 50, ""
    )
    yield _within("schwefel: four clusters on average", clusters.mean(), 3, 5, "")
    for name, fifth in (("langerman", 2), ("modified_foxholes", 1)):
        barren = _shares(cells[name, 2], True)[fifth, [FAKE_SMALL, REAL_LARGE]].sum()
        yield _within(
            f"{name}, D = 2, fifth {fifth + 1}: no good move is fake small or real large",
            barren,
            0,
            1,
        )
    first = _shares(cells["modified_foxholes", 2], True)[0]
    text = "modified_foxholes, D = 2, early: good fake large outnumber real large and fake small"
    yield _within(
        text,
        first[FAKE_LARGE] / first[[REAL_LARGE, FAKE_SMALL]],
        1,
        np.inf,
        " times",
        ["real large", "fake small"],
    )
    text = "shubert, D = 2: 15 to 20% of moves are fake small (highest fifth)"
    yield _within(text, _shares(cells["shubert", 2])[:, FAKE_SMALL].max(), 15, 20)
    shares = _shares(cells["shubert", 10]).mean(0)
    yield _within("shubert, D = 10: most moves are real large", shares[REAL_LARGE], 50, 100)
    yield _within(
        "shubert, D = 10: under 10% are fake", shares[[FAKE_SMALL, FAKE_LARGE]].sum(), 0, 10
    )
    clusters = cells["shubert", 10].result.record["clusters"]
    yield _within("shubert, D = 10: under two clusters on average", clusters.mean(), 1, 2, "")
    yield _within(
        "shubert, D = 10: a run peaks at 4 to 10 clusters (median)",
        np.median(clusters.max(1)),
        4,
        10,
        "",
    )


def _orders(cells: dict[tuple[str, int], CellResult]) -> Iterator[Claim]:
    for task, published in TABLE_III.items():
        order = improvement_order(cells[task])
        words = (" > ".join(names).replace("_", " ") for names in (order, published))
        yield Claim((*task, *words), order == published)


def _borderline(cells: dict[tuple[str, int], CellResult]) -> Iterator[Claim]:
    near, nearer, half, fifth = np.array(
        [[*borderline_shares(c).values()] for c in cells.values()]
    ).T
    yield _within(
        "Under 6% of fake large lie within 0.1 of the threshold (median problem)",
        np.nanmedian(near),
        0,
        6,
    )
    yield _within(
        "At most 4% lie within 0.05, printed as 0.5 (highest problem)", np.nanmax(nearer), 0, 4
    )
    special = borderline_shares(cells["modified_foxholes", 10])[BORDERLINE[0]]
    yield _within("modified_foxholes, D = 10: about 18% lie within 0.1", special, 13, 23)
    yield _within(
        "30% of small moves are twice their vector (median problem)", np.nanmedian(half), 23, 37
    )
    yield _within(
        "10% of small moves are five times their vector (median problem)",
        np.nanmedian(fifth),
        5,
        15,
    )


def _greedy(results: Results) -> Iterator[Claim]:
    for name in GREEDY:
        seen = sum(moves_by_fifth(cell).sum((0, 2)) for cell in results.of(name))
        yield _within(f"{name} shows all four classes", np.count_nonzero(seen), 4, 4, "")
    good = {cell.task: moves_by_fifth(cell)[..., GOOD].sum(0) for cell in results.of("best/1")}
    others = {task for task, counts in good.items() if counts[FAKE_LARGE] <= counts[REAL_LARGE]}
    row = (
        "best/1: more good large moves are fake than real, but on Langerman and Shubert at D = 10",
        "the exceptions: " + (", ".join(f"{name} {dim}" for name, dim in sorted(others)) or "none"),
        "no other exception",
    )
    yield Claim(row, others <= {("langerman", 10), ("shubert", 10)})
    last = max(cell.result.record["clusters"][:, -1].mean() for cell in results.of(GREEDY[1]))
    yield _within("target-to-best/1 can end in many clusters (highest problem)", last, 5, 50, "")


def check(results: Results) -> list[Claims]:
    cells = {cell.task: cell for cell in results.of("rand/1")}
    order = (
        "Table III: the classes by the mean improvement of a good move. It must be the same order."
    )
    return [
        Claims("claims-peaks", "F and CR on Peaks.", HEADER, [*_peaks(results)]),
        Claims("claims-problems", "The moves on each problem.", HEADER, [*_problems(cells)]),
        Claims(
            "claims-table3", order, ["problem", "D", "measured", "published"], [*_orders(cells)]
        ),
        Claims("claims-borderline", "Moves near the threshold.", HEADER, [*_borderline(cells)]),
        Claims("claims-greedy", "The greedy mutations.", HEADER, [*_greedy(results)]),
    ]
