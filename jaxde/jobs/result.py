"""The result of one run or of many."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde.aliases import AnyArray, PyTree
from jaxde.core.outcome import Status
from jaxde.jobs import result_file
from jaxde.jobs.aliases import JsonObject
from jaxde.numerics.trees import pytree, static

_ADVICE = {
    Status.TARGET: "reached the target",
    Status.CONVERGED: "converged",
    Status.BUDGET: "used up the budget with the answer unconfirmed: raise max_evals",
    Status.FLAT: "saw only equal values: check that the objective depends on x, or narrow the box",
    Status.INFEASIBLE: "found no feasible point: check the constraints, or raise max_evals",
    Status.NO_FINITE_VALUE: "found no finite value: check the objective inside the bounds",
}
_UNCONFIRMED = "converged, but the budget ended with that answer unconfirmed: raise max_evals"
_IN_NOISE = "converged until only noise was left"
_MISSED = "converged short of the target: try restarts=True or a larger population"


@pytree
class Result:
    """What `minimize` or `solve` found. Printing it gives a summary.

    It is a pytree of NumPy arrays from `minimize`, and of JAX arrays from `solve`. If there are
    several runs, each array has the run axis first.

    Attributes:
        x: the best point, in the structure of the bounds.
        fun: the objective's value at `x`. For a noisy objective it is an estimate.
        nfev: how many points were evaluated.
        nit: how many generations followed the first population.
        status: why the run ended, as the number of a `jaxde.Status`.
        success: true for `TARGET`, and for `CONVERGED` unless a `target` was missed or the budget
            ended before `coshade` could confirm its answer.
        violation: the total constraint violation at `x`, which is 0 if `x` is feasible.
        episodes: how many populations the run started, by restarts or to confirm its answer.
        record: the array of each recorder in `record=`, by name.
        portable: whether the bits are the same on every processor. If not, `origin["unportable"]`
            says why.
        origin_json: `origin` as JSON text.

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

    @property
    def origin(self) -> JsonObject:
        """The resolved algorithm and options, the dtype, and the versions of the libraries.

        From `minimize` it also holds the seed and the first run. With the problem itself, which it
        does not hold, that is enough to redo the result.
        """
        return json.loads(self.origin_json)

    @property
    def message(self) -> str:
        """How the runs ended, in words, with what to try next for those that did not succeed."""
        status, success = np.ravel(self.status), np.ravel(self.success)
        groups = {words: status == code for code, words in _ADVICE.items()}
        origin, converged = self.origin, groups[_ADVICE[Status.CONVERGED]]
        groups[_UNCONFIRMED if origin.get("target") is None else _MISSED] = converged & ~success
        groups[_ADVICE[Status.CONVERGED]] = converged & success & (not origin.get("noisy"))
        groups[_IN_NOISE] = converged & success & bool(origin.get("noisy"))
        return " ".join(
            f"{runs.sum():,} of {len(runs):,} runs {words}."
            if np.ndim(self.fun)
            else f"The run {words}."
            for words, runs in groups.items()
            if runs.any()
        )

    @property
    def best(self) -> "Result":
        """The best run alone, with no run axis: the least violation, then the lowest value."""
        if not np.ndim(self.fun):
            return self
        first = np.lexsort((np.ravel(self.fun), np.ravel(self.violation)))[0]
        index = np.unravel_index(first, np.shape(self.fun))
        origin = self.origin
        if "first_run" in origin:
            origin |= {"first_run": origin["first_run"] + int(first), "runs": None}
            origin |= {k: _of_run(origin[k], first) for k in ("algorithm", "target", "record")}
        run = jax.tree.map(lambda leaf: leaf[index], self)
        return dataclasses.replace(run, origin_json=json.dumps(origin))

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
        result_file.write(Path(path), fields, {"portable": self.portable, "origin": self.origin})

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.fun, np.ndarray | np.generic | jax.Array):
            return f"Result(fun={self.fun!r})"
        best, name = self.best, self.origin["algorithm"]["name"]
        with np.printoptions(precision=6, threshold=12, linewidth=200):
            x = jax.tree.map(lambda leaf: _Plain(str(np.asarray(leaf))), best.x)
        value = f"{best.fun:.10g}" + " (an estimate)" * bool(self.origin.get("noisy"))
        lines = {"best fun" if np.ndim(self.fun) else "fun": value, "x": x}
        if np.ndim(self.fun):
            lines["median fun"] = f"{median(self.fun):.10g}"
        if best.violation > 0:
            lines["violation"] = f"{best.violation:.3g}"
        lines["mean nfev" if np.ndim(self.fun) else "nfev"] = f"{np.mean(self.nfev):,.0f}"
        reason = self.origin.get("unportable")
        remark = " (not portable)" if reason is None else f" (not portable: {reason})"
        lines["digest"] = self.digest[:16] + ("" if self.portable else remark)
        return "\n".join([f"{name}: {self.message}", *(f"  {k:<11}{v}" for k, v in lines.items())])


def median(values: AnyArray | np.generic | Sequence[float]) -> float:
    """The median, with NaN as the worst value, so that one bad run does not hide the others."""
    ordered = np.sort(np.ravel(values))
    return float(ordered[(len(ordered) - 1) // 2]) / 2 + float(ordered[len(ordered) // 2]) / 2


class _Plain(str):
    """Text that prints without quotes inside a container."""

    __repr__ = str.__str__


_ARRAY_FIELDS = [f.name for f in dataclasses.fields(Result) if not f.metadata]


def _of_run(option: object, run: int) -> object:
    """An option's description, with whatever differs by run replaced by one run's part."""
    if isinstance(option, list):
        return [_of_run(item, run) for item in option]
    if isinstance(option, dict) and "per_run" in option:
        return option["per_run"][run]
    return {k: _of_run(v, run) for k, v in option.items()} if isinstance(option, dict) else option


def load(path: str | os.PathLike[str]) -> Result:
    """Reads a `Result` that `Result.save` wrote. It uses no pickle, so the file cannot run code.

    Args:
        path: the file.

    Returns:
        The result, in NumPy arrays. Dicts, lists and tuples in `x` come back as they were. Other
        pytree classes come back as ordered dicts of their fields.

    Raises:
        ValueError: if the file is damaged, is not a result, or has a newer format.
    """
    fields, header = result_file.read(Path(path))
    return Result(**fields, portable=header["portable"], origin_json=json.dumps(header["origin"]))
