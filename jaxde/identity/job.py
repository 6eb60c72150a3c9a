"""What makes two jobs the same job, as a checkpoint sees it."""

import functools
import hashlib
import json
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.core.outcome import Outcome
from jaxde.identity import python_code
from jaxde.identity.algorithm import stored_description
from jaxde.identity.arrays import bytes_of, fingerprint
from jaxde.identity.python_code import BY_CODE
from jaxde.jobs import plan
from jaxde.jobs.aliases import JsonObject
from jaxde.jobs.job import Job
from jaxde.numerics.program import without_addresses
from jaxde.objectives.host import Host
from jaxde.objectives.host_objective import HostObjective
from jaxde.objectives.objective import Objective
from jaxde.space.fitness import Fitness

_PROBES = 16
FOLLOW_THE_BUDGET = "max_evals", "record's shapes"


def _bytes_of_row(row: Any) -> bytes:
    """The bytes of one run's argument.

    A table is read column by column. As a whole it may become an array of objects, whose values
    `bytes_of` would ignore.
    """
    if not hasattr(row, "columns"):
        return bytes_of(row)
    return repr([(name, np.asarray(row[name]).tolist()) for name in row.columns]).encode()


def of_runs(job: Job, runs: range) -> np.ndarray:
    """For each run, a 64-bit hash of all that is its own: arguments, options, box and start."""
    columns = job.varied + ([] if job.host is None else jax.tree.leaves(job.host.run_args))
    if not columns:
        return np.zeros(len(runs), np.uint64)
    rows = (b"".join(_bytes_of_row(column[run]) for column in columns) for run in runs)
    words = b"".join(hashlib.blake2b(row, digest_size=8).digest() for row in rows)
    return np.frombuffer(words, "<u8")


def _without_sweeps(option: object) -> object:
    """A description with a placeholder for each swept option, which `of_runs` covers."""
    if isinstance(option, list):
        return [_without_sweeps(item) for item in option]
    if isinstance(option, dict) and not {"per_run", "sha256"} & set(option):
        return {name: _without_sweeps(value) for name, value in option.items()}
    return "per run" if isinstance(option, dict) else option


def _of_host(host: HostObjective) -> tuple[JsonObject, JsonObject]:
    """What a host objective adds to the parts `same` and `code` of `of_job`.

    A tag stands only for the function that carries it. The other functions are hashed.
    """
    functions = (host.fun, *(constraint.fun for constraint in host.constraints))
    tags = [f.tag if isinstance(f, Host) else None for f in functions]
    if all(tag is None for tag in tags):
        raise ValueError(
            "a checkpoint cannot hash a host objective: name this version of it, "
            "as in jaxde.host(fun, tag='model-3')"
        )
    arguments = jax.tree.leaves_with_path(host.run_args + host.args)
    paths = [jax.tree_util.keystr(path) for path, _ in arguments]
    same = {
        "objective's tag": tags,
        "args": fingerprint((paths, host.args)),
        "constraints": fingerprint([constraint.limits() for constraint in host.constraints]),
        "keep_feasible": [part.gate and part.gate.applies.tolist() for part in host.parts],
    }
    untagged = [f for f, tag in zip(functions, tags, strict=True) if tag in (None, BY_CODE)]
    return same, {"code or data of a function that has no tag": python_code.digest(untagged)}


def of_job(job: Job, layout: Outcome) -> JsonObject:
    """The description of a job that a checkpoint stores, for `differences` to compare.

    It has four parts. `same` must always match. `traced` must match too, unless the `versions` of
    JAX or jaxde differ; `probe` then decides. `code` must match if both sides were hashed by the
    same `python_code.METHOD`.
    """
    task, options = job.task, plan.describe(job.task)
    same = {name: value for name, value in options.items() if name != "version"} | {
        "algorithm": _without_sweeps(stored_description(task.algorithm)),
        "target": _without_sweeps(options["target"]),
        "record": _without_sweeps(options["record"]),
        "seed": job.seed_number,
        "bounds": fingerprint((task.space.low, task.space.high)),
        "integrality": fingerprint(task.space.integer),
        "x0": fingerprint(task.x0),
        "record's shapes": [leaf.shape for leaf in jax.tree.leaves(layout.record)],
    }
    same |= {"bounds": "per run"} if task.space.low.ndim > 1 else {}
    same |= {"x0": "per run"} if task.x0.ndim > 2 else {}
    traced: JsonObject = {"recorders": [without_addresses(repr(r.measure)) for r in task.recorders]}
    code = {}
    if classes := python_code.own_classes(task.algorithm):
        code["algorithm's code"] = python_code.digest(classes)
    if job.host is not None:
        named, hashed = _of_host(job.host)
        same, code = same | named, code | hashed
    else:
        objective = task.objective
        assert objective is not None
        same |= {"args": fingerprint(objective.shared), "portable": objective.portable}
        traced["objective"] = objective.value.digest
        traced["objective's constants"] = fingerprint((objective.hoisted, objective.constants))
    versions = {"jaxde": options["version"], "jax": jax.__version__}
    parts = {"same": same, "traced": traced, "code": {python_code.METHOD: code} if code else {}}
    return json.loads(json.dumps(parts | {"versions": versions, "budgets": job.budgets}))


def probe(job: Job) -> list[str]:
    """The objective's values at fixed points, to recognise it if an upgrade changes its trace."""
    task = job.first_task()
    if task.objective is None:
        return []
    low, high = np.asarray(task.space.low), np.asarray(task.space.high)
    unit = np.arange(1, _PROBES * len(low) + 1).reshape(_PROBES, -1) * 0.6180339887498949 % 1
    points = np.clip((low + unit * (high - low)).astype(low.dtype), low, high)
    values = _values_at(task.objective, task.space.snap(points))
    return [float(value).hex() for leaf in jax.tree.leaves(values) for value in np.asarray(leaf)]


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _values_at(objective: Objective, points: Array) -> Fitness:
    return jax.vmap(objective)(points)


def budgets_of(described: JsonObject) -> list[int]:
    """Each `max_evals` that a job has had, the first one first."""
    return described.get("budgets") or [described["same"]["max_evals"]]


def differences(stored: JsonObject, job: Job, current: JsonObject) -> list[str]:
    """In words, what differs between a `stored` description and the `current` one of `job`."""
    begun, budgets = budgets_of(stored), budgets_of(current)
    is_raised = len(begun) < len(budgets) and begun == budgets[: len(begun)]
    found = [
        _difference(name, value, current["same"].get(name))
        for name, value in stored["same"].items()
        if not (is_raised and name in FOLLOW_THE_BUDGET)
        and not _agrees(value, current["same"].get(name))
    ]
    if not found and not is_raised and begun != budgets:
        found = [_difference("budgets", begun, budgets)]
    before, now = (side.get("code", {}).get(python_code.METHOD, {}) for side in (stored, current))
    found += [f"the {name}" for name in before if before[name] != now.get(name)]
    retraced = [k for k, v in stored["traced"].items() if v != current["traced"].get(k)]
    if retraced and stored["versions"] != current["versions"] and not found:
        old, new = ([float.fromhex(v) for v in p] for p in (stored["probe"], probe(job)))
        rounding = 0 if stored["same"].get("portable") else 1e-6
        alike = len(old) == len(new) and np.allclose(old, new, rounding, 0, equal_nan=True)
        return [] if alike else ["the objective"]
    return found + [f"the {name}" for name in retraced]


def _agrees(stored: object, current: object) -> bool:
    """Whether the two match. Keys that only `current` has come from a later release, and pass."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return all(_agrees(value, current.get(name)) for name, value in stored.items())
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        return all(map(_agrees, stored, current))
    return stored == current


def _difference(name: str, stored: object, current: object) -> str:
    if isinstance(stored, dict) and isinstance(current, dict):
        part = next(key for key in stored if not _agrees(stored[key], current.get(key)))
        return _difference(f"{name}'s {part}", stored[part], current.get(part))
    is_short = max(len(str(stored)), len(str(current))) < 40
    return f"the {name} ({stored} there, {current} here)" if is_short else f"the {name}"
