"""A name for a kernel's trace that holds in another process."""

import hashlib

import jax
import jaxlib
import numpy as np

from jaxde import source
from jaxde.jobs.job import Job
from jaxde.numerics.description import Description
from jaxde.search.task import Stage


def trace_name(stage: Stage, job: Job) -> str | None:
    """A hash of all that tracing this stage depends on, except the shapes of its arguments.

    It is None if that includes code other than jaxde's and a rewritten objective, since a change
    in such code could go unnoticed.
    """
    objective, code = job.task.objective, source.digest()
    if job.description.opaque or code is None or not (objective is None or objective.portable):
        return None
    libraries = [jax, jaxlib, np]
    if job.task.polish is not None:
        import optax

        libraries.append(optax)
    facts = [
        Description(stage).digest,
        job.description.digest,
        [library.__version__ for library in libraries],
        sorted(jax.config.values.items()),
        jax.enable_x64.value,
        code,
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()
