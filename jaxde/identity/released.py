"""A job as jaxde 0.1 and 0.2 described it. Their checkpoints are judged by what they stored."""

from typing import Any

import jax
import numpy as np

from jaxde.aliases import JsonObject
from jaxde.identity.arrays import bytes_of, fingerprint
from jaxde.jobs.job import Job
from jaxde.numerics.program import without_addresses


def wrote(stored: JsonObject) -> bool:
    return "variables" not in stored["same"]


def with_its_view(stored: JsonObject) -> JsonObject:
    """0.2 kept two facts only for `jaxde.load`. They count all the same."""
    if "view" not in stored:
        return stored
    view = stored["view"]
    known = {"variables": [view["x"], view["shapes"]], "noisy": view["origin"].get("noisy", False)}
    return stored | {"same": stored["same"] | known}


def in_its_terms(current: JsonObject, job: Job) -> JsonObject:
    """Today's description of a job, with those entries replaced that a release made otherwise."""
    measures = [without_addresses(repr(recorder.measure)) for recorder in job.task.recorders]
    same, traced = current["same"], current["traced"] | {"recorders": measures}
    if job.host is not None:
        arguments = jax.tree.leaves_with_path(job.host.run_args + job.host.args)
        paths = [jax.tree_util.keystr(path) for path, _ in arguments]
        same = same | {"args": fingerprint((paths, job.host.args))}
    return current | {"same": same, "traced": traced}


def bytes_of_row(row: Any) -> bytes:
    """Of one run's argument."""
    if not hasattr(row, "columns"):
        return bytes_of(row)
    return repr([(name, np.asarray(row[name]).tolist()) for name in row.columns]).encode()
