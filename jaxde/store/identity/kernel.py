"""Names for a kernel's trace and for its compiled code, which hold in another process."""

import functools
import hashlib
import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxde import source
from jaxde.numerics.description import Description
from jaxde.run.job import Job
from jaxde.run.task import Stage

_ABOUT_THE_PROCESSOR = "vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa"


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
        sorted(item for item in jax.config.values.items() if "cache" not in item[0]),
        jax.enable_x64.value,
        code,
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def executable_name(
    stage: Stage, job: Job, arrays: Sequence[Any], build: object, devices: Sequence[jax.Device]
) -> str | None:
    """The same for a kernel with arguments like `arrays`, once it is compiled for one CPU.

    It is also None if the processor is unknown, since another might lack its instructions, and if
    the code would hold the user's arrays.
    """
    on_one_cpu = [device.platform for device in devices] == ["cpu"]
    if not on_one_cpu or not _processor() or job.description.has_arrays:
        return None
    facts = [
        trace := trace_name(stage, job),
        [(array.shape, array.dtype.name) for array in arrays],
        build,
        devices[0].id,
        _processor(),
        os.environ.get("XLA_FLAGS"),
        sys.version,
    ]
    return trace and hashlib.sha256(repr(facts).encode()).hexdigest()


@functools.cache
def _processor() -> str | None:
    """Its model and its instruction sets. Elsewhere than on Linux, the machine stands for them."""
    if sys.platform != "linux":
        return repr(platform.uname())
    try:
        first = Path("/proc/cpuinfo").read_text("utf-8", "replace").partition("\n\n")[0]
    except OSError:
        return None
    lines = [line for line in first.splitlines() if line.startswith(_ABOUT_THE_PROCESSOR)]
    return repr([platform.machine(), *lines]) if lines else None
