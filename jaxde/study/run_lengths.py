"""Distributions of run lengths, as COCO defines them.

N. Hansen and others, "COCO: performance assessment", arXiv 1605.03560.
"""

from collections.abc import Sequence

import numpy as np

from jaxde.study.cell_result import CellResult
from jaxde.study.targets import LADDER, value_at

_SAMPLES = 300  # for each function and target
_DRAWN = 32  # failed runs in a row. Any more count with their mean length.


def within_reach(cells: Sequence[CellResult]) -> np.ndarray:
    """Which rungs of the ladder no cell's target keeps its runs from."""
    rungs = np.ones(len(LADDER), bool)
    for cell in (cell for cell in cells if cell.target is not None):
        rungs &= (value_at(LADDER[:, None], cell.f_min) >= cell.target).all(1)
    return rungs


def hits_of(cells: Sequence[CellResult]) -> list[np.ndarray]:
    """For each cell of one task, the first hits by run and target. It has the ladder if all do."""
    ladders = [cell.ladder_hits for cell in cells if cell.ladder_hits is not None]
    if len(ladders) == len(cells) and (rungs := within_reach(cells)).any():
        return [hits[:, rungs] for hits in ladders]
    return [cell.first_hit[:, None] for cell in cells]


def with_restarts(hits: np.ndarray, nfev: np.ndarray) -> np.ndarray:
    """Simulated run lengths, by sample and target: a run that fails is followed by a random one.

    They are inf for a target that no run reached. Their mean is the ERT.
    """
    rng, lengths = np.random.default_rng(0), np.full((_SAMPLES, hits.shape[1]), np.inf)
    firsts = np.arange(_SAMPLES) * len(hits) // _SAMPLES  # each run leads equally often
    for k in np.flatnonzero(np.isfinite(hits).any(0)):
        reached = np.isfinite(hits[:, k])
        lengths[:, k], failed = hits[firsts, k], ~reached[firsts]
        if count := failed.sum():
            more = rng.geometric(reached.mean(), count) - 1
            drawn = rng.choice(nfev[~reached], (count, _DRAWN)) * (
                np.arange(_DRAWN) < more[:, None]
            )
            wasted = drawn.sum(1) + np.maximum(more - _DRAWN, 0) * nfev[~reached].mean()
            lengths[failed, k] = nfev[firsts[failed]] + wasted + rng.choice(hits[reached, k], count)
    return lengths


def share_within(lengths: np.ndarray, evaluations: np.ndarray) -> np.ndarray:
    """For each number of evaluations, the share of the lengths that are at most that."""
    return np.searchsorted(np.sort(lengths, None), evaluations, "right") / lengths.size
