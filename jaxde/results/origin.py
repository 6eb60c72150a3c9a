"""What a result says of where it came from: its options, and whether its bits are portable."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxde import checks
from jaxde.algorithms import registry
from jaxde.aliases import AnyArray, JsonObject, PyTree
from jaxde.inputs.space.by_run import of_run
from jaxde.inputs.space.space import Space
from jaxde.numerics.coverage import require_covered, why_not_portable
from jaxde.numerics.program import Program
from jaxde.polish.method import Sample
from jaxde.polish.options import Polish
from jaxde.recorders.recorder import Recorder
from jaxde.run.task import Task
from jaxde.version import STREAM, __version__


def optimizer_jaxpr(task: Task) -> ClosedJaxpr | None:
    """The jaxpr of one step of the user's optax optimiser, or None if there is none."""
    if task.polish is None or task.polish.optimizer is None:
        return None

    method = task.polish.method

    def step(space: Space) -> PyTree:
        x = space.low
        return method.step(space, method.start(space, x), Sample(x, x[0], x), jnp.sum)

    return jax.make_jaxpr(step)(of_run(task.space))


def why_unportable(task: Task, required: bool) -> str | None:
    """In words, why the task's bits may depend on the processor. None if they do not.

    If equal bits are `required`, a host objective or an uncovered optimiser is an error.
    """
    if task.objective is None:
        if required:
            raise ValueError("portable=True cannot be had with a host objective")
        return "the objective or a constraint is Python code on the host"
    jaxpr = optimizer_jaxpr(task)
    if jaxpr is None:
        return task.objective.unportable
    if required:
        require_covered(jaxpr, "the optimiser")
    return task.objective.unportable or why_not_portable(jaxpr, "the polish's optimiser")


def describe(task: Task) -> JsonObject:
    """The options that a run's bits depend on, as JSON data."""

    def number(value: AnyArray) -> object:
        if checks.is_traced(value):
            return "traced"
        if np.ndim(value):
            return {"per_run": np.asarray(value).tolist()}
        return None if np.isnan(value) else np.asarray(value).item()

    def slots_of(recorder: Recorder) -> JsonObject:
        described = {"kind": recorder.kind, "every": recorder.every, "at": recorder.at}
        if (marks := task.marks.get(recorder.name)) is None:
            return described
        return described | {"marks": registry.describe(marks) if marks.ndim > 1 else marks.tolist()}

    polish: bool | JsonObject = task.polish is not None
    if polish and task.polish != Polish():
        jaxpr = optimizer_jaxpr(task)
        optimizer = jaxpr and f"optax:{Program.flatten(jaxpr)[0].description.digest[:16]}"
        polish = vars(task.polish) | {"optimizer": optimizer}
    scale = "absolute sigma" if task.nature.absolute_sigma else "relative sigma"
    flags = dict(task.objective.random_flags) if task.objective else {}
    return {
        "algorithm": registry.describe(task.algorithm),
        "population": task.algorithm.size(task.space.dim),
        **{name: number(getattr(task, name)) for name in ("max_evals", "ftol", "target")},
        "record": {recorder.name: slots_of(recorder) for recorder in task.recorders},
        "x0": (registry.describe if task.x0.ndim > 2 else _listed)(task.x0)
        if task.x0.size
        else None,
        "integrality": None if task.space.integer is None else _listed(task.space.integer),
        "restarts": task.restarts,
        "polish": polish,
        "dtype": task.space.low.dtype.name,
        "stream": STREAM,
        "version": __version__,
        **({"random_flags": flags} if flags else {}),
        **({"noisy": True} if task.objective and task.objective.is_noisy else {}),
        **({"residuals": scale} if task.nature.has_residuals else {}),
    }


def of(task: Task) -> JsonObject:
    """What `describe` gives, with the versions of the libraries that can affect the bits."""
    versions = {"jax": jax.__version__}
    if task.polish is not None:
        import optax

        versions["optax"] = optax.__version__
    return describe(task) | versions


def _listed(array: AnyArray) -> object:
    """An array as JSON data: a list of its values, or a hash if it is large."""
    described = registry.describe(array)
    return described.get("per_run", described) if isinstance(described, dict) else described
