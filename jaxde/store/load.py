"""`load`: a saved result, or the result so far of a checkpoint."""

import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde import files, migrations
from jaxde.aliases import JsonObject, PyTree
from jaxde.inputs.space.fitness import Fitness
from jaxde.outcome import Errors, Outcome, Status
from jaxde.results import result as stored_result
from jaxde.results import result_file
from jaxde.results.result import Result
from jaxde.run.job import Job
from jaxde.store import archives, checkpoint
from jaxde.store.identity.job import budgets_of
from jaxde.store.ledger import Ledger
from jaxde.store.so_far import outcomes_so_far

_Archive = tuple[files.Header, dict[str, np.ndarray]]
_COUNTS = "nfev", "generations", "episodes", "agreeing", "status", "stage"
_NOT_OPTIONS = (
    *("bounds", "variables", "integrality", "x0", "args"),
    *("constraints", "record's shapes", "portable"),
)


class _Noise(NamedTuple):
    noise: Any


def load(path: str | os.PathLike[str]) -> Result:
    """Reads a saved result, or the result so far of a checkpoint, even while its job runs.

    It uses no pickle, so a file cannot run code, and it changes nothing.

    Args:
        path: a file that `Result.save` wrote, or the folder of a `checkpoint`.

    Returns:
        The result, in NumPy arrays. Dicts, lists and tuples in `x` come back as they were. Other
        pytree classes come back as ordered dicts of their fields. A checkpoint gives a row for
        each run of its latest call, and those that have not ended are `STOPPED`. One of
        jaxde 0.1 gives the runs that it holds, with a flat `x`.

    Raises:
        ValueError: if the file is damaged, is neither of the two, or has a newer format.

    Example:
        >>> result = jaxde.minimize(jnp.sum, [(0, 1)], runs=3, algorithm="der", checkpoint="job")
        >>> jaxde.load("job").digest == result.digest
        True
    """
    path = Path(path).expanduser()
    return _of_checkpoint(path) if path.is_dir() else stored_result.load(path)


def view_of(job: Job, layout: Outcome, origin: JsonObject, may_underflow: Any) -> JsonObject:
    """What a checkpoint must hold, beside its runs, for `load` to make a result of them."""
    task, leaves = job.task, zip(archives.names(layout), jax.tree.leaves(layout), strict=True)
    return {
        "origin": origin,
        "arrays": {name: [leaf.shape, leaf.dtype.name] for name, leaf in leaves},
        "x": result_file.outline(task.space.unflatten(np.zeros(task.space.dim)), {}),
        "shapes": task.space.shapes,
        "confirms": task.algorithm.needs().policy == "agreement",
        "lands_on_bounds": task.policy.lands_on_bounds,
        "has_gates": job.host is not None and job.host.has_gates,
        "may_underflow": bool(np.any(may_underflow)) and np.asarray(may_underflow).tolist(),
    }


def _archives(folder: Path) -> Iterator[_Archive]:
    """A running job may replace an archive by a larger one, so look again after a miss."""
    seen: set[Path] = set()
    while paths := [path for path in files.matching(folder, "runs-*.npz") if path not in seen]:
        seen.update(paths)
        for path in paths:
            try:
                yield files.read_archive(path, "checkpoint", archives.FORMAT)
            except FileNotFoundError:
                pass
            except files.DamagedFileError as error:
                warnings.warn(f"{error}; its runs are shown as not begun", stacklevel=4)


def _of_checkpoint(folder: Path) -> Result:
    stored = list(_archives(folder))  # before job.json, which a job writes first
    if not (job := checkpoint.stored_job(folder)):
        hint = ": open a study with jaxde.study.load" if (folder / "study.json").exists() else ""
        raise ValueError(f"{folder} holds no checkpoint{hint}")
    view = job.get("view") or _view_from_archives(folder, job, stored)
    origin, runs = view["origin"], view["origin"]["runs"] or 1
    revision = migrations.revision(job["same"]["algorithm"])
    ledger = Ledger(_layout(view), runs, range(runs), len(budgets_of(job)), revision)
    for header, arrays in stored:
        archives.adopt(ledger, header["first_run"] - origin["first_run"], header, arrays)
    migrations.add_glimpses(job, ledger)
    origin |= ledger.revisions_in(origin)
    now: Any = outcomes_so_far(ledger)
    if now.memory is not None and now.memory.noise.any():
        origin |= {"noisy": True}
    is_alone = (now.agreeing == 1) & (now.generations > 1)  # a box of one point needs only one
    is_sure = ~(is_alone & (view["confirms"] and origin["ftol"] is None)) & (
        origin["target"] is None
    )
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in view["shapes"]])

    def unflatten(flat: Any) -> PyTree:
        parts = enumerate(zip(np.split(flat, ends[:-1], -1), view["shapes"], strict=True))
        leaves = {
            f"array{k}": part.reshape((*flat.shape[:-1], *shape)) for k, (part, shape) in parts
        }
        return result_file.rebuild(view["x"], leaves)

    x, on_bound = _in_their_boxes(now.x, stored, view)
    now = (infeasible_first(now) if view["has_gates"] else now).replace(x=x)
    may_underflow = view.get("may_underflow", False)
    result = stored_result.of_outcome(now, on_bound, unflatten, is_sure, may_underflow, origin, np)
    return result if origin["runs"] else jax.tree.map(lambda leaf: leaf[0], result)


def _in_their_boxes(
    flat: np.ndarray, stored: list[_Archive], view: JsonObject
) -> tuple[np.ndarray, np.ndarray | None]:
    """The points in the user's units, and `on_bound` unless a run's archive lacks its box."""
    x, on_bound, is_known = flat.copy(), np.zeros(flat.shape, bool), np.isnan(flat).all(1)
    for header, arrays in stored:
        if (space := archives.space_of(arrays)) is not None:
            runs = (
                header["first_run"] - view["origin"]["first_run"] + np.arange(len(arrays["inputs"]))
            )
            is_shown = (0 <= runs) & (runs < len(flat))
            points, runs = flat[runs.clip(0, len(flat) - 1)], runs[is_shown]
            x[runs], is_known[runs] = space.in_users_units(points)[is_shown], True
            on_bound[runs] = space.on_bound(points, view.get("lands_on_bounds", False))[is_shown]
    return x, on_bound if is_known.all() else None


def infeasible_first(outcome: Any) -> Outcome:
    """Under `keep_feasible`, a run without a feasible point has no value for that reason."""
    is_barred = (outcome.status == Status.NO_FINITE_VALUE) & (outcome.fitness.violation > 0)
    return outcome.replace(status=np.where(is_barred, np.int32(Status.INFEASIBLE), outcome.status))


def _layout(view: JsonObject) -> Outcome:
    """Of the policy's memory, it has only what a result needs."""
    like: Mapping[str, Any] = {
        name.removeprefix("outcome."): jax.ShapeDtypeStruct(tuple(shape), np.dtype(dtype))
        for name, (shape, dtype) in view["arrays"].items()
    }
    keys = {name: f"record[{name!r}]" for name in view["origin"]["record"]}
    record = {
        name: like[key] if key in like else (like[f"{key}[0]"], like[f"{key}[1]"])
        for name, key in keys.items()
    }
    return Outcome(
        x=like["x"],
        fitness=Fitness(value=like["fitness.value"], violation=like.get("fitness.violation")),
        **{name: like[name] for name in _COUNTS},
        errors=Errors(*(like[f"errors.{name}"] for name in Errors._fields))
        if "errors.dof" in like
        else None,
        record=record,
        memory=_Noise(like["memory.noise"]) if "memory.noise" in like else None,
    )


def _view_from_archives(folder: Path, job: JsonObject, stored: list[_Archive]) -> JsonObject:
    """For format 1, and for a folder that has lost its job.json."""
    if not stored:
        raise ValueError(f"{folder} holds no runs yet")
    first = min(header["first_run"] for header, _ in stored)
    runs = max(header["first_run"] + len(arrays["inputs"]) for header, arrays in stored) - first
    arrays = max(stored, key=lambda each: len(budgets_of(each[0]["job"])))[1]
    same, versions = job["same"], job["versions"]
    origin = {name: value for name, value in same.items() if name not in _NOT_OPTIONS}
    origin |= {
        "first_run": first,
        "runs": runs,
        "version": versions["jaxde"],
        "jax": versions["jax"],
    }
    if not same.get("portable"):
        origin["unportable"] = "the objective was not rewritten"
    return {
        "origin": origin,
        "arrays": {name: [array.shape[1:], array.dtype.name] for name, array in arrays.items()},
        "x": "array0",
        "shapes": [arrays["outcome.x"].shape[1:]],
        "confirms": same["algorithm"]["name"] == "coshade",
        "lands_on_bounds": migrations.revision(same["algorithm"]) > 0,
        "has_gates": any(same.get("keep_feasible", ())),
    }
