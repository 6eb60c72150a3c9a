"""What makes two jobs the same job, as a checkpoint sees it."""

import hashlib
import json

import jax
import numpy as np

from jaxde import migrations
from jaxde.aliases import JsonObject
from jaxde.inputs.objectives import probe, python_code
from jaxde.inputs.objectives.constraints import Exact
from jaxde.inputs.objectives.host import Host
from jaxde.inputs.objectives.host_objective import HostObjective
from jaxde.inputs.objectives.python_code import BY_CODE
from jaxde.numerics.description import Description, Role
from jaxde.numerics.program import Program
from jaxde.outcome import Outcome
from jaxde.results import origin as origins
from jaxde.results import result_file
from jaxde.run.job import Job
from jaxde.run.task import Task
from jaxde.store.identity import objective as objectives
from jaxde.store.identity.algorithm import own_parts
from jaxde.store.identity.arrays import bytes_of, fingerprint
from jaxde.store.identity.data import Data

FOLLOW_THE_BUDGET = "max_evals", "record's shapes"


def of_runs(job: Job, runs: range, described: JsonObject) -> np.ndarray:
    """For each run, a 64-bit hash of all that is its own: arguments, options, box and start.

    It is made as by the release that `described` the job.
    """
    given = [] if job.host is None else jax.tree.leaves(job.host.run_args)
    if not job.varied and not given:
        return np.zeros(len(runs), np.uint64)
    is_plain = migrations.hashes_plain_rows(described)

    def of_argument(row: object) -> bytes:
        if not is_plain:
            return Data(row).digest.encode()
        return migrations.table_as_hashed(row) if hasattr(row, "columns") else bytes_of(row)

    def word(run: int) -> bytes:
        own = [bytes_of(column[run]) for column in job.varied]
        own += [of_argument(column[run]) for column in given]
        return hashlib.blake2b(b"".join(own), digest_size=8).digest()

    return np.frombuffer(b"".join(map(word, runs)), "<u8")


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
            "a checkpoint cannot see whether a host objective has changed. Name this version of "
            "it, as in jaxde.host(fun, tag='model-3'), and change the tag when you edit it"
        )
    arguments = jax.tree.leaves_with_path(host.run_args)
    data = Data(([jax.tree_util.keystr(path) for path, _ in arguments], host.args))
    same = {
        "objective's tag": tags,
        "args": data.digest,
        "noisy": host.is_noisy,
        "constraints": fingerprint([constraint.limits() for constraint in host.constraints]),
        "exact equalities": [isinstance(constraint, Exact) for constraint in host.constraints],
        "keep_feasible": [part.gate and part.gate.applies.tolist() for part in host.parts],
    }
    untagged = [f for f, tag in zip(functions, tags, strict=True) if tag in (None, BY_CODE)]
    return same, {"code or data of a function that has no tag": python_code.digest(untagged)}


def _of_extras(task: Task) -> tuple[JsonObject, JsonObject]:
    """What the algorithm, the recorders and the optimiser add to `traced` and `code`."""
    measures = Description([recorder.measure for recorder in task.recorders])
    traced, code = {"recorders": measures.digest}, {}
    if step := origins.optimizer_jaxpr(task):
        program, constants = Program.flatten(step)
        traced["optimiser"] = program.description.digest + fingerprint(constants)
    if own := measures.things(Role.CODE):
        code["recorders' code"] = python_code.digest(own)
    if classes := python_code.own_classes(task.algorithm):
        code["algorithm's code"] = python_code.digest(classes)
    if parts := own_parts(task.algorithm):
        code["algorithm's parts"] = python_code.digest(parts)
    return traced, code


def of_job(job: Job, layout: Outcome) -> JsonObject:
    """The description of a job that a checkpoint stores, for `differences` to compare.

    It has four parts. `same` must always match. `traced` must match too, unless the `versions` of
    JAX or jaxde differ; `probe` then decides. It is also asked about what a trace does not show.
    `code` must match if both sides were hashed by the same `python_code.METHOD`.
    """
    task, options, x = job.task, origins.describe(job.task), np.zeros(job.task.space.dim)
    same = {name: value for name, value in options.items() if name != "version"} | {
        "algorithm": _without_sweeps(options["algorithm"]),
        "target": _without_sweeps(options["target"]),
        "record": _without_sweeps(options["record"]),
        "seed": job.seed_number,
        "bounds": fingerprint((task.space.low, task.space.high, task.space.logs)),
        "integrality": fingerprint(task.space.integer),
        "x0": fingerprint(task.x0),
        "variables": [result_file.outline(task.space.unflatten(x), {}), task.space.shapes],
        "noisy": options.get("noisy", False),
        "residuals": options.get("residuals", False),
        "record's shapes": [leaf.shape for leaf in jax.tree.leaves(layout.record)],
    }
    same |= {"bounds": "per run"} if task.space.low.ndim > 1 else {}
    same |= {"x0": "per run"} if task.x0.ndim > 2 else {}
    traced, code = _of_extras(task)
    if job.host is not None:
        named, hashed = _of_host(job.host)
        same, code = same | named, code | hashed
    else:
        objective = task.objective
        assert objective is not None
        same |= {"args": fingerprint(objective.shared), "portable": objective.portable}
        traced["objective's trace"] = objectives.description(objective).digest
        traced["objective's constants"] = fingerprint((objective.hoisted, objective.constants))
        if objectives.is_opaque(objective):
            code["code or data of a callback"] = objectives.callbacks(objective)
    versions = {"jaxde": options["version"], "jax": jax.__version__}
    parts = {"same": same, "traced": traced, "code": {python_code.METHOD: code} if code else {}}
    return json.loads(json.dumps(parts | {"versions": versions, "budgets": job.budgets}))


def probed(job: Job) -> list[str]:
    """The objective's values at fixed points, to recognise it where its trace cannot tell."""
    task = job.first_task()
    if task.objective is None:
        return []
    return [
        value.hex() for value in probe.values(task.objective, task.space.fixed_points()).tolist()
    ]


def budgets_of(described: JsonObject) -> list[int]:
    """Each `max_evals` that a job has had, the first one first."""
    return described.get("budgets") or [described["same"]["max_evals"]]


def differences(stored: JsonObject, job: Job, current: JsonObject) -> list[str]:
    """In words, what differs between a `stored` description and the `current` one of `job`."""
    stored = migrations.job(stored, current)
    if migrations.revision(algorithm := current["same"]["algorithm"]):  # any revision may go on
        began = stored["same"]["algorithm"] | {"revision": algorithm["revision"]}
        stored = stored | {"same": stored["same"] | {"algorithm": began}}
    begun, budgets = budgets_of(stored), budgets_of(current)
    is_raised = len(begun) < len(budgets) and begun == budgets[: len(begun)]
    found = [
        _difference(name, value, current["same"].get(name))
        for name, value in stored["same"].items()
        if not (is_raised and name in FOLLOW_THE_BUDGET)
        and not agrees(value, current["same"].get(name))
    ]
    if not found and not is_raised and begun != budgets:
        found = [_difference("budgets", begun, budgets)]
    before, now = (side.get("code", {}).get(python_code.METHOD, {}) for side in (stored, current))
    found += [f"the {name}" for name in before if before[name] != now.get(name)]
    retraced = [k for k, v in stored["traced"].items() if v != current["traced"].get(k)]
    upgraded = [
        name for name, old in stored["versions"].items() if old != current["versions"][name]
    ]
    # A new jaxde may trace a function differently, but does not change the data of the same trace.
    is_excused = "jax" in upgraded or (upgraded and retraced != ["objective's constants"])
    if found or (retraced and not is_excused):
        return found + [f"the {name}" for name in retraced]
    if (objective := job.task.objective) is None:
        return []
    is_doubtful = bool(retraced) or objectives.is_opaque(objective)
    return ["the objective"] if is_doubtful and not _passes_probe(stored, job, retraced) else []


def _passes_probe(stored: JsonObject, job: Job, retraced: list[str]) -> bool:
    old, new = ([float.fromhex(v) for v in p] for p in (stored["probe"], probed(job)))
    rounding = 0 if stored["same"].get("portable") else probe.ROUNDING
    if len(old) == len(new) and np.allclose(old, new, rounding, 0, equal_nan=True):
        return True
    task = job.first_task()
    assert task.objective is not None
    return not retraced and not probe.is_steady(task.objective, task.space.fixed_points())


def agrees(stored: object, current: object) -> bool:
    """Whether the two match. Keys that only `current` has come from a later release, and pass."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return all(agrees(value, current.get(name)) for name, value in stored.items())
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        return all(map(agrees, stored, current))
    return stored == current


def _difference(name: str, stored: object, current: object) -> str:
    if isinstance(stored, dict) and isinstance(current, dict):
        part = next(key for key in stored if not agrees(stored[key], current.get(key)))
        return _difference(f"{name}'s {part}", stored[part], current.get(part))
    is_short = max(len(str(stored)), len(str(current))) < 40
    return f"the {name} ({stored} there, {current} here)" if is_short else f"the {name}"
