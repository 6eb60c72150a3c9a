"""The runs of one cell, and what each of them reached."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxde.analysis.accuracy import RELIABLE_DIGITS, digits
from jaxde.problems import catalogue, minimisers
from jaxde.results.result import Result
from jaxde.study.targets import LADDER


@dataclasses.dataclass(frozen=True, eq=False)
class CellResult:
    """The runs of one algorithm on one problem, and how accurate each was.

    Attributes:
        algorithm: the algorithm's label.
        function: the problem's name.
        dim: the number of variables.
        f_min, x_min: the true minimum and a point that has it, or None where they are not known.
            With `instances`, they have an entry for each run.
        family: the label that all cells from one entry of `algorithms` share.
        sweep: this cell's value of each option that its entry sweeps.
        lost_at_zero: the option of `jaxde.analysis.digits`. It is 0 unless a paper sets it.
        result: what `jaxde.minimize` returned, with a leading run axis.
        built_in: the problem's name in `jaxde.problems`, if it is from there.
        instances: for a function of bbob, the instance of each run.
        box, stop_rule: the bounds and the algorithm's own stop rule in words, if they were stored.
    """

    algorithm: str
    function: str
    dim: int
    f_min: Any
    x_min: Any
    family: str
    sweep: dict[str, object]
    lost_at_zero: float
    result: Result
    built_in: str | None = None
    instances: list[int] | None = None
    box: str | None = None
    stop_rule: str | None = None

    @property
    def task(self) -> tuple[str, int]:
        """The problem's name and dimension. Algorithms are compared within a task."""
        return self.function, self.dim

    @functools.cached_property
    def origin(self) -> dict[str, Any]:
        """That of the result."""
        return self.result.origin

    @property
    def target(self) -> np.ndarray | None:
        """The value that the user asked each run to reach, or None."""
        target = self.origin["target"]
        target = target["per_run"] if isinstance(target, dict) else target
        return None if target is None else np.broadcast_to(target, len(self.result.fun))

    @property
    def has_goal(self) -> bool:
        """Whether a target or a known minimum says what solves the task."""
        return self.f_min is not None or self.origin["target"] is not None

    def above_minimum(self, values: np.ndarray) -> np.ndarray:
        """Values with a leading run axis, less `f_min` if that is known."""
        return (values.T - np.asarray(0.0 if self.f_min is None else self.f_min)).T

    @property
    def error(self) -> np.ndarray:
        """For each run, its value less `f_min`. Without `f_min`, its value."""
        return self.above_minimum(self.result.fun)

    @functools.cached_property
    def lambda_f(self) -> np.ndarray:
        """λf for each run: the correct digits of its value, from 0 to 11. NaN without `f_min`."""
        if self.f_min is None:
            return np.full(len(self.result.fun), np.nan)
        return digits(self.result.fun, self.f_min, lost_at_zero=self.lost_at_zero)

    @functools.cached_property
    def lambda_m(self) -> np.ndarray:
        """λm for each run: the correct digits of its worst coordinate. NaN without `x_min`.

        Of several minimisers, the nearest counts.
        """
        if self.x_min is None:
            return np.full(len(self.result.fun), np.nan)
        return digits(self.result.x, self._nearest(), lost_at_zero=self.lost_at_zero).min(1)

    def _nearest(self) -> np.ndarray:
        x, given, name = self.result.x, np.array(self.x_min), self.built_in or self.function
        if given.ndim == 2 and self.instances is None:
            return minimisers.nearest_of(given, x)
        is_ours = name in minimisers.SEVERAL and catalogue.has_dim(name, self.dim)
        if is_ours and np.array_equal(given, catalogue.get(name, self.dim).x_min):
            return minimisers.nearest_minimiser(name, x)
        return given

    @functools.cached_property
    def solved(self) -> np.ndarray:
        """For each run, whether it reached the target; without a target, whether λf > 4."""
        if self.target is None:
            return self.lambda_f > RELIABLE_DIGITS
        fun = self.result.fun
        return (-np.inf < fun) & (fun <= self.target) & (self.result.violation == 0)

    @property
    def has_hits(self) -> bool:
        """Whether it was run with the records of first hits and fixed budgets. 0.1.0 had none."""
        return "values_at_hits" in self.result.record or (
            "best_within" in self.result.record and not self.has_goal
        )

    @functools.cached_property
    def _hits(self) -> np.ndarray | None:
        if not (self.has_hits and self.has_goal):
            return None
        hits = self.result.record["first_hits"]
        return np.where(hits > 0, hits, np.inf)

    @property
    def first_hit(self) -> np.ndarray:
        """For each run, the evaluation that first solved the task, or inf.

        Without `has_hits`, a solved run counts all its evaluations.
        """
        if self._hits is None:
            return np.where(self.solved, self.result.nfev, np.inf)
        return self._hits[:, -1]

    @property
    def ladder_hits(self) -> np.ndarray | None:
        """The same for each of 51 errors from 1e2 down to 1e-8, on the second axis, or None."""
        return None if self._hits is None or self.f_min is None else self._hits[:, : len(LADDER)]

    @functools.cached_property
    def error_within(self) -> dict[int, np.ndarray]:
        """For some numbers of evaluations, the error that each run had after exactly so many."""
        if not self.has_hits:
            return {}
        errors = self.above_minimum(self.result.record["best_within"])
        return dict(zip(self.origin["record"]["best_within"]["marks"], errors.T, strict=True))
