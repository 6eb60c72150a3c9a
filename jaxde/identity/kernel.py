"""A name for a kernel's trace that holds in another process."""

import dataclasses
import functools
import hashlib
from importlib import metadata
from pathlib import Path
from types import FunctionType

import jax

from jaxde.jobs.job import Job
from jaxde.numerics.program import is_numeric, without_addresses
from jaxde.search.task import Stage
from jaxde.version import __version__


def trace_name(stage: Stage, job: Job) -> str | None:
    """A hash of all that tracing this stage depends on, except the shapes of its arguments.

    It is None if that includes code other than jaxde's and a rewritten objective, since a change
    in such code could go unnoticed.
    """
    task, objective = job.task, job.task.objective
    parts = [task.algorithm, task.policy, task.polish, *task.recorders]
    if not all(map(_is_ours, parts)) or (objective is not None and not objective.portable):
        return None
    if objective is not None and any("callback" in n or "debug" in n for n in objective.primitives):
        return None  # a trace that calls Python cannot be stored
    programs = [] if objective is None else [objective.value, objective.gradient]
    blank = dataclasses.replace(task, objective=None)
    libraries = ["jax", "jaxlib", "numpy", *["optax"] * (task.polish is not None)]
    facts = [
        stage,
        without_addresses(str(jax.tree.structure(blank))),
        job.per_run,
        [program and program.digest for program in programs],
        [metadata.version(name) for name in libraries],
        sorted(jax.config.values.items()),
        jax.enable_x64.value,
        _source(),
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _is_ours(thing: object) -> bool:
    """Whether it is made only of data, and of jaxde's own classes and functions."""
    if isinstance(thing, tuple | list):
        return all(map(_is_ours, thing))
    if dataclasses.is_dataclass(thing):
        return type(thing).__module__.startswith("jaxde.") and _is_ours(list(vars(thing).values()))
    if isinstance(thing, FunctionType):
        return thing.__module__.startswith("jaxde.") and thing.__closure__ is None
    return thing is None or isinstance(thing, str) or is_numeric(thing)


@functools.cache
def _source() -> str:
    """The version alone would miss an edit in a checkout."""
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
