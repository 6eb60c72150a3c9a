"""The result of one run or of many, and its file format."""

import collections
import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde import checks, files
from jaxde.core.outcome import Status
from jaxde.numerics.trees import pytree, static

FORMAT = 1

_ADVICE = {
    Status.TARGET: "reached the target",
    Status.CONVERGED: "converged",
    Status.BUDGET: "used up the budget before converging: raise max_evals",
    Status.FLAT: "saw only equal values: check that the objective depends on x, or narrow the box",
    Status.INFEASIBLE: "found no feasible point: check the constraints, or raise max_evals",
    Status.NO_FINITE_VALUE: "found no finite value: check the objective inside the bounds",
}
_MISSED = "converged short of the target: try restarts=True or a larger population"


@pytree
class Result:
    """Arrays with the run axis first, if there is one."""

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    violation: Any  # the total constraint violation at x; 0 where it is feasible
    episodes: Any  # 1, plus the number of restarts
    record: dict[str, Any]
    portable: bool = static()
    origin_json: str = static()

    @property
    def origin(self) -> dict[str, Any]:
        """What it takes to redo this result."""
        return json.loads(self.origin_json)

    @property
    def message(self) -> str:
        status, success = np.ravel(self.status), np.ravel(self.success)
        groups = {words: status == code for code, words in _ADVICE.items()}
        groups[_MISSED] = (status == Status.CONVERGED) & ~success
        groups[_ADVICE[Status.CONVERGED]] &= success
        return " ".join(
            f"{runs.sum():,} of {len(runs):,} runs {words}."
            if np.ndim(self.fun)
            else f"The run {words}."
            for words, runs in groups.items()
            if runs.any()
        )

    @property
    def best(self) -> "Result":
        """The best run alone: the least violation, then the lowest value."""
        if not np.ndim(self.fun):
            return self
        first = np.lexsort((np.ravel(self.fun), np.ravel(self.violation)))[0]
        index = np.unravel_index(first, np.shape(self.fun))
        origin = self.origin
        if "first_run" in origin:
            origin |= {"first_run": origin["first_run"] + int(first), "runs": None}
            origin["algorithm"] = _of_run(origin["algorithm"], first)
        run = jax.tree.map(lambda leaf: leaf[index], self)
        return dataclasses.replace(run, origin_json=json.dumps(origin))

    @property
    def digest(self) -> str:
        """SHA-256 of the leaves of x, then fun, nfev and status, little-endian in C order."""
        digest = hashlib.sha256()
        for leaf in map(np.asarray, (*jax.tree.leaves(self.x), self.fun)):
            one_nan = np.where(np.isnan(leaf), np.nan, leaf)
            digest.update(one_nan.astype(leaf.dtype.newbyteorder("<")).tobytes())
        for counts in (self.nfev, self.status):
            digest.update(np.asarray(counts, "<i8").tobytes())
        return digest.hexdigest()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one NumPy archive, without pickle, to exactly this path."""
        arrays: dict[str, Any] = {}
        fields = {name: _outline(getattr(self, name), arrays) for name in _ARRAY_FIELDS}
        header = {"kind": "result", "format": FORMAT, "fields": fields}
        about = {"portable": self.portable, "origin": self.origin}
        files.write_archive(Path(path), header | about, arrays)

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.fun, np.ndarray | np.generic | jax.Array):
            return f"Result(fun={self.fun!r})"
        best, name = self.best, self.origin["algorithm"]["name"]
        with np.printoptions(precision=6, threshold=12, linewidth=200):
            x = jax.tree.map(lambda leaf: _Plain(str(np.asarray(leaf))), best.x)
        lines = {"best fun" if np.ndim(self.fun) else "fun": f"{best.fun:.10g}", "x": x}
        if np.ndim(self.fun):
            lines["median fun"] = f"{median(self.fun):.10g}"
        if best.violation > 0:
            lines["violation"] = f"{best.violation:.3g}"
        lines["mean nfev" if np.ndim(self.fun) else "nfev"] = f"{np.mean(self.nfev):,.0f}"
        lines["digest"] = self.digest[:16] + ("" if self.portable else " (not portable)")
        return "\n".join([f"{name}: {self.message}", *(f"  {k:<11}{v}" for k, v in lines.items())])


def median(values: Any) -> float:
    """NaN counts as the worst value, so that one bad run does not hide the others."""
    ordered = np.sort(np.ravel(values))
    return float(ordered[(len(ordered) - 1) // 2]) / 2 + float(ordered[len(ordered) // 2]) / 2


class _Plain(str):
    __repr__ = str.__str__


_ARRAY_FIELDS = [f.name for f in dataclasses.fields(Result) if not f.metadata]


def _of_run(option: Any, run: int) -> Any:
    """An algorithm's description, with each sweep replaced by one run's number."""
    if isinstance(option, list):
        return [_of_run(item, run) for item in option]
    if isinstance(option, dict) and "per_run" in option:
        return option["per_run"][run]
    return {k: _of_run(v, run) for k, v in option.items()} if isinstance(option, dict) else option


def _outline(tree: Any, arrays: dict[str, Any]) -> Any:
    """A pytree as JSON that names its leaves in `arrays`. A class keeps its fields' order."""
    if tree is None:
        return None
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_outline(child, arrays) for child in tree]}
    if jax.tree_util.all_leaves([tree]):
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(tree)
        return name
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = (getattr(k, "key", getattr(k, "name", getattr(k, "idx", None))) for (k,), _ in children)
    pairs = zip(keys, children, strict=True)
    kind = "dict" if type(tree) is dict else "ordered"
    return {kind: [[key, _outline(child, arrays)] for key, (_, child) in pairs]}


def _rebuild(outline: Any, arrays: dict[str, Any]) -> Any:
    if not isinstance(outline, dict):
        return None if outline is None else arrays[outline][()]
    ((kind, children),) = outline.items()
    if kind in ("dict", "ordered"):  # JAX sorts the keys of a dict, which would change the digest
        pairs = ((tuple(k) if isinstance(k, list) else k, _rebuild(c, arrays)) for k, c in children)
        return (dict if kind == "dict" else collections.OrderedDict)(pairs)
    return (tuple if kind == "tuple" else list)(_rebuild(child, arrays) for child in children)


def load(path: str | os.PathLike[str]) -> Result:
    """Reads what `Result.save` wrote."""
    header, arrays = files.read_archive(Path(path), "result", FORMAT)
    fields = {name: _rebuild(outline, arrays) for name, outline in header["fields"].items()}
    return Result(**fields, portable=header["portable"], origin_json=json.dumps(header["origin"]))
