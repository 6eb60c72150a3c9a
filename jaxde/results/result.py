"""The result of one run or of many."""

import dataclasses
import functools
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxde import checks
from jaxde.aliases import AnyArray, JsonObject, PyTree
from jaxde.inputs.objectives import resolution
from jaxde.numerics.order import in_order, leaves_with_path
from jaxde.numerics.trees import pytree, static, take
from jaxde.outcome import Outcome, Status
from jaxde.recorders import slots
from jaxde.results import messages, printing, result_file, rows
from jaxde.run.task import Task

if TYPE_CHECKING:
    import pandas

_COLUMNS = "fun", "nfev", "nit", "status", "success", "violation", "episodes"
_parsed = functools.lru_cache(4)(json.loads)  # a loop over the rows reads a long origin once


@pytree
class Result:
    """What `minimize` or `solve` found. Printing it gives a summary.

    It is a pytree of NumPy arrays from `minimize`, and of JAX arrays from `solve`. If there are
    several runs, each array has the run axis first. The runs are then its rows: `len(result)`,
    `result[3]`, `result[result.success]` and `result.to_frame()`.

    Attributes:
        x: the best point, in the structure and the order of the bounds.
        fun: the objective's value at `x`. For a noisy objective it is an estimate.
        nfev: how many points were evaluated.
        nit: how many generations followed the first population.
        status: why the run ended, as the number of a `jaxde.Status`.
        success: true for `TARGET`, and for `CONVERGED` unless a `target` was missed or the budget
            ended before `coshade` could confirm its answer. It is false if `fun` is -inf, or has
            underflowed in float32.
        violation: the total constraint violation at `x`, which is 0 if `x` is feasible.
        episodes: how many populations the run started, by restarts or to confirm its answer.
        record: the array of each recorder in `record=`, by name.
        portable: whether the bits are the same on every processor. If not, `origin["unportable"]`
            says why.
        origin_json: `origin` as JSON text.
        on_bound: in the structure of `x`, true where a variable that is not fixed lies on a bound.
            It is None if the result is from a file or a pickle of jaxde 0.1 or 0.2.
        stderr: for residuals, the standard errors in the structure of `x`; otherwise None. One is
            0 if its variable is fixed, inf if the data do not determine it or it has no derivative,
            and NaN for an integer or on a bound. All are NaN under an active constraint, and for a
            run that was stopped.
        covariance: for residuals, the matrix s² (JᵀJ)⁻¹, in the order of the bounds.
            s² is `fun / dof`, or 1 under `absolute_sigma`.
        dof: for residuals, their number less that of the variables that are not fixed.

    Example:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxde.minimize(bowl, [(-5, 5)] * 2, runs=3, algorithm="der")
        >>> result.x.shape, result.message
        ((3, 2), '3 of 3 runs converged.')
        >>> result.best.x.round(2)
        array([1., 1.])
        >>> result.save("bowl.npz")
        >>> jaxde.load("bowl.npz").digest == result.digest
        True
    """

    # NumPy arrays, NumPy scalars or JAX arrays. A union would make every caller narrow them.
    x: PyTree
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    violation: Any
    episodes: Any
    record: dict[str, Any]
    portable: bool = static()
    origin_json: str = static()
    on_bound: PyTree = None
    stderr: PyTree = None
    covariance: Any = None
    dof: Any = None

    def __post_init__(self) -> None:
        """JAX sorts a dict whenever it maps over a result, so the order is put back here."""
        if type(self.x) in (dict, list, tuple):
            order = rows.order_in(_parsed(self.origin_json))
            for name in ("x", "on_bound", "stderr"):
                vars(self)[name] = in_order(getattr(self, name), order)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def origin(self) -> JsonObject:
        """The resolved algorithm and options, the dtype, and the versions of the libraries.

        From `minimize` it also holds the seed and the first run. With the problem itself, which it
        does not hold, that is enough to redo the result. `platform` and `device` say where it ran.
        """
        return json.loads(self.origin_json)

    @property
    def message(self) -> str:
        """How the runs ended, in words, with what to try next for those that did not succeed."""
        origin, axes = self.origin, np.ndim(self.fun)
        ending = messages.of(self.status, self.success, self.fun, self.nfev, origin)
        on_bound, stderr = (rows.by_variable(t, axes, origin) for t in (self.on_bound, self.stderr))
        remarks = messages.on_variables(on_bound, stderr, self.covariance, axes > 0)
        return " ".join([ending, *remarks, *messages.on_collinearity(self.status, self.covariance)])

    @property
    def best(self) -> "Result":
        """The best run alone, with no run axis: the least violation, then the lowest value."""
        if not np.ndim(self.fun):
            return self
        if not np.size(self.fun):
            raise ValueError("this result has no runs, and so no best one")
        first = np.lexsort((np.ravel(self.fun), np.ravel(self.violation)))[0]
        if np.ndim(self.fun) == 1:
            return self[int(first)]
        return jax.tree.map(lambda leaf: leaf[np.unravel_index(first, np.shape(self.fun))], self)

    def __len__(self) -> int:
        if not np.ndim(self.fun):
            raise TypeError("this result is one run, and has no rows: pass runs= to get some")
        return len(self.fun)

    def __getitem__(self, which: Any) -> "Result":
        """One run, with no run axis; or the runs of a slice, a mask or a list of indices.

        A mask from the table of `to_frame()` is matched by run number, in whatever order it is.
        """
        chosen = rows.chosen(which, len(self), _parsed(self.origin_json))
        origin = json.dumps(rows.origin_of(_parsed(self.origin_json), chosen))
        return dataclasses.replace(take(self, chosen), origin_json=origin)

    def __iter__(self) -> Iterator["Result"]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """To NumPy a result is one object, so that an array of results holds them whole."""
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas table with a row for each run, indexed by the run's number.

        It has a column for each variable, such as `x[0]`, `rate` or `weights[1,2]`. Then come
        `fun`, `nfev`, `nit`, `status` (by name), `success`, `violation` and `episodes`. For
        residuals, the variables' errors follow them as `stderr.rate` and so on, and `dof` is last.
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas") from None
        table = columns(self)
        return pandas.DataFrame(table, index=pandas.Index(table.pop("run"), name="run"))

    @property
    def digest(self) -> str:
        """A SHA-256 in hexadecimal, to check that two results agree bit for bit.

        It covers the leaves of `x`, then `fun`, then `nfev` and `status` as int64, all
        little-endian and in C order. All NaNs count as the same.
        """
        digest = hashlib.sha256()
        for leaf in map(np.asarray, (*jax.tree.leaves(self.x), self.fun)):
            one_nan = np.where(np.isnan(leaf), np.nan, leaf)
            digest.update(one_nan.astype(leaf.dtype.newbyteorder("<")).tobytes())
        for counts in (self.nfev, self.status):
            digest.update(np.asarray(counts, "<i8").tobytes())
        return digest.hexdigest()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the result as one NumPy archive, without pickle, for `jaxde.load` to read.

        Args:
            path: the file to write or replace. No suffix is added.
        """
        fields = {name: getattr(self, name) for name in _ARRAY_FIELDS}
        about = {"portable": self.portable, "origin": self.origin}
        result_file.write(Path(path), fields, about)

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.fun, np.ndarray | np.generic | jax.Array):
            return f"Result(fun={self.fun!r})"
        if not np.size(self.fun):
            return "Result with no runs"
        best, name = self.best, self.origin["algorithm"]["name"]
        kind = " (may be one lucky draw)" if best.status == Status.STOPPED else " (an estimate)"
        value = f"{best.fun:.10g}" + kind * bool(self.origin.get("noisy"))
        if np.ndim(self.fun) == 1 and "first_run" in best.origin:
            value += f", in run {best.origin['first_run']}"
        lines = {
            "best fun" if np.ndim(self.fun) else "fun": value,
            "x": printing.variables(best.x, self.origin),
        }
        if best.stderr is not None:
            lines |= printing.fit(best.x, best.stderr, best.on_bound, best.covariance, self.origin)
            lines["dof"] = f"{best.dof:,}"
        if np.ndim(self.fun):
            begun = np.asarray(self.fun)[np.asarray(self.nfev) > 0]
            lines["median fun"] = f"{median(begun if begun.size else self.fun):.10g}"
        if best.violation > 0:
            lines["violation"] = f"{best.violation:.3g}"
        lines["mean nfev" if np.ndim(self.fun) else "nfev"] = f"{np.mean(self.nfev):,.0f}"
        reason = self.origin.get("unportable")
        remark = " (not portable)" if reason is None else f" (not portable: {reason})"
        lines["digest"] = self.digest[:16] + ("" if self.portable else remark)
        indented = (f"  {k:<11}{v}".replace("\n", "\n" + " " * 13) for k, v in lines.items())
        return "\n".join([f"{name}: {self.message}", *indented])


def columns(result: Result) -> dict[str, np.ndarray]:
    """The run's number, each variable, and then the other fields, with a row for each run."""
    names = [*_COLUMNS, *(["dof"] if result.dof is not None else [])]
    fields = {name: getattr(result, name) for name in names}
    return rows.columns(result.x, result.stderr, fields, result.origin)


def median(values: AnyArray | np.generic | Sequence[float]) -> float:
    """The median, with NaN as the worst value, so that one bad run does not hide the others."""
    ordered = np.sort(np.ravel(values))
    return float(ordered[(len(ordered) - 1) // 2]) / 2 + float(ordered[len(ordered) // 2]) / 2


_ARRAY_FIELDS = [f.name for f in dataclasses.fields(Result) if not f.metadata]


def of_task(
    task: Task,
    outcome: Outcome,
    unportable: str | None,
    may_underflow: Any,
    origin: JsonObject,
    xp: ModuleType,
) -> Result:
    """The `Result` of finished runs, in arrays of `xp`, which is `numpy` or `jax.numpy`."""
    review = task.policy.review(task, outcome)
    is_sure = xp.isnan(task.target) & xp.logical_not(review.is_unconfirmed)
    origin = origin | ({"unportable": unportable} if unportable else {})
    on_bound = task.space.on_bound(outcome.x, task.policy.lands_on_bounds)
    outcome = outcome.replace(x=task.space.in_users_units(outcome.x))
    return of_outcome(outcome, on_bound, task.space.unflatten, is_sure, may_underflow, origin, xp)


def of_outcome(
    outcome: Outcome,
    on_bound: AnyArray | None,
    unflatten: Callable[[AnyArray], PyTree],
    is_sure: Any,
    may_underflow: Any,
    origin: JsonObject,
    xp: ModuleType,
) -> Result:
    """In arrays of `xp`.

    `is_sure` marks the runs for which to converge is a success, and `may_underflow` those whose
    data are so tiny that a value near 0 says nothing.
    """
    status, fitness, errors = outcome.status, outcome.fitness, {}
    violation = xp.zeros_like(fitness.value) if fitness.violation is None else fitness.violation
    has_underflowed = (abs(fitness.value) < resolution.TINY_VALUE) & xp.asarray(may_underflow)
    has_ended_well = (status == Status.TARGET) | (
        (status == Status.CONVERGED) & xp.asarray(is_sure)
    )
    record, dim = slots.assemble(outcome.record, xp), outcome.x.shape[-1]
    places = leaves_with_path(in_order(unflatten(np.arange(dim)), rows.order_in(origin)))
    order = np.concatenate([np.ravel(leaf) for _, leaf in places])
    if "population" in record and record["population"].shape[-1:] == (dim,):
        record["population"] = record["population"][..., order]
    if outcome.errors is not None:
        stderr, covariance, dof = outcome.errors
        stderr = xp.where(has_underflowed[..., None], np.nan, stderr)
        covariance = xp.where(has_underflowed[..., None, None], np.nan, covariance)
        covariance = covariance[..., order[:, None], order]
        errors = {"stderr": unflatten(stderr), "covariance": covariance, "dof": dof}
    return Result(
        x=unflatten(outcome.x),
        on_bound=None if on_bound is None else unflatten(on_bound),
        **errors,
        fun=fitness.value,
        nfev=outcome.nfev.astype(np.int64 if xp is np else np.int32),
        nit=outcome.generations - 1,
        status=status,
        success=has_ended_well & (fitness.value > -np.inf) & ~has_underflowed,
        violation=xp.where(violation < 0, 0, violation),
        episodes=outcome.episodes,
        record=record,
        portable="unportable" not in origin,
        origin_json=json.dumps(origin),
    )


def load(path: str | os.PathLike[str]) -> Result:
    """Reads the file that `Result.save` wrote."""
    fields, header = result_file.read(Path(path))
    return Result(**fields, portable=header["portable"], origin_json=json.dumps(header["origin"]))
