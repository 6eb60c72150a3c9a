"""A box and a start for each run. They are checked all at once, as one long box."""

import dataclasses
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from jaxde.aliases import PyTree
from jaxde.inputs.space.bounds import Box, as_box, flatten_box, is_by_run, with_fixed
from jaxde.inputs.space.space import Space


@dataclasses.dataclass(frozen=True)
class Region:
    """The options `bounds`, `integrality`, `x0` and `run_x0` of `minimize`."""

    bounds: PyTree
    integrality: PyTree
    x0: PyTree
    run_x0: PyTree

    def __post_init__(self) -> None:
        if self.x0 is not None and self.run_x0 is not None:
            raise ValueError("give x0 for all runs or run_x0 for each, and not both")
        if is_by_run(self.bounds):
            vars(self)["bounds"] = _table(self.bounds)

    def lengths(self) -> dict[str, int]:
        """For `count_runs`: the lengths of the options that have a run axis."""
        lengths = {"bounds": len(self.bounds)} if is_by_run(self.bounds) else {}
        if self.run_x0 is not None:
            lengths["run_x0"] = len(self._starts(self.space(np.float64)))
        return lengths

    def space(self, dtype: DTypeLike) -> Space:
        """With bounds by run, `low` and `high` have the run axis first."""
        if not is_by_run(self.bounds):
            return Space.of(self.bounds, dtype, self.integrality)
        runs, dim, _ = self.bounds.shape
        one = Space.of(Box(np.zeros(dim), np.ones(dim)), dtype, self.integrality)
        box = Box(self.bounds[..., 0], self.bounds[..., 1])
        joined = Space.of(box, dtype, one.integer)
        low, high = (side.reshape(runs, dim) for side in (joined.low, joined.high))
        return dataclasses.replace(one, low=low, high=high)

    def _starts(self, space: Space) -> np.ndarray:
        """`run_x0` with the shape (runs, points, D)."""
        try:
            given = space.structure.flatten_up_to(with_fixed(self.run_x0, self.bounds))
            columns = []
            for leaf, shape in zip(
                (np.asarray(g, float) for g in given), space.shapes, strict=True
            ):
                lead = leaf.ndim - len(shape)
                if lead not in (1, 2) or leaf.shape[lead:] != shape or not leaf.size:
                    raise ValueError(f"its shape is {leaf.shape}, and a point's is {shape}")
                columns.append(leaf.reshape(len(leaf), -1, int(np.prod(shape))))
            return np.concatenate(columns, -1)
        except (TypeError, ValueError) as error:
            raise ValueError(f"run_x0 must hold one point for each run: {error}") from None

    def starting_points(self, space: Space) -> Any:
        """As `Space.starting_points`, with a run axis first if they or the box differ by run."""
        if self.run_x0 is None and (self.x0 is None or not is_by_run(self.bounds)):
            return space.starting_points(self.x0, self.bounds)
        what, given = ("x0", self.x0) if self.run_x0 is None else ("run_x0", self.run_x0)
        rows = space.encode(what, given)[None] if self.run_x0 is None else self._starts(space)
        if is_by_run(self.bounds):
            low, high = self.bounds[:, None, :, 0], self.bounds[:, None, :, 1]
        else:
            low, high, _, _ = flatten_box(as_box(self.bounds))
        return space.inside(what, rows, given, low, high)


def _table(bounds: PyTree) -> np.ndarray:
    try:
        table = np.asarray(bounds, float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim != 3 or table.shape[2] != 2 or not table.size:
        found = f", not {table.shape}" if table.ndim == 3 else ""
        raise ValueError(f"bounds by run must be numbers of the shape (runs, D, 2){found}")
    return table


def of_run(space: Space, run: int = 0) -> Space:
    if space.low.ndim == 1:
        return space
    return dataclasses.replace(space, low=space.low[run], high=space.high[run])
