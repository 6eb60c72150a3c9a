"""From the user's options to a checked task, its stages, and its result."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.algorithms import registry
from jaxde.algorithms.relay import Relay
from jaxde.aliases import AnyArray, Number, PyTree
from jaxde.core import generation
from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import Outcome
from jaxde.core.state import EVALS_PER_DIM, MOST_EVALS
from jaxde.descent.options import Polish
from jaxde.descent.projected import Projected
from jaxde.descent.sample import Sample
from jaxde.jobs.aliases import JsonObject
from jaxde.jobs.result import Result, of_outcome
from jaxde.numerics.coverage import require_covered, why_not_portable
from jaxde.numerics.printed import printed_digest
from jaxde.numerics.program import Program
from jaxde.objectives import host
from jaxde.objectives.objective import Objective
from jaxde.policies import policy_for
from jaxde.policies.competition import Competition
from jaxde.recorders import built_in, by_evaluation
from jaxde.recorders.recorder import Generation, Recorder
from jaxde.search.episode import Episode
from jaxde.search.policy import Policy
from jaxde.search.polish import PolishStage
from jaxde.search.task import Stage, Task
from jaxde.space.bounds import round_down
from jaxde.space.by_run import of_first_run
from jaxde.space.fitness import Fitness
from jaxde.space.space import Space
from jaxde.version import STREAM, __version__


def portable_option(portable: object) -> bool | str:
    if isinstance(portable, str) and portable.lower() == "auto":
        return "auto"
    if not isinstance(portable, bool | np.bool_):
        raise ValueError(f"portable must be 'auto', True or False, not {portable!r}")
    return bool(portable)


def polish_option(polish: object, algorithm: Algorithm) -> Polish | None:
    return policy_for(algorithm).polish(Polish.of(polish))


def descends(algorithm: Algorithm, ftol: object) -> bool:
    """Whether the search makes descents of its own, which need the margins of the constraints."""
    return isinstance(algorithm, Relay) and ftol is None


def gradient_option(algorithm: Algorithm, ftol: object, polish: Polish | None) -> bool | None:
    """Whether the objective's gradient is needed. None means that it is welcome."""
    is_welcome = descends(algorithm, ftol) and getattr(algorithm, "gradients", None) is not False
    return polish is not None or (None if is_welcome else False)


def _policy(
    algorithm: Algorithm, objective: Objective | None, constrained: bool, is_noisy: bool
) -> Policy:
    if not isinstance(algorithm, Relay):
        return policy_for(algorithm)
    if objective is None:
        return Competition(False, host.MARGINS * constrained, is_noisy)
    is_exact = objective.gradient is not None and algorithm.gradients is not False
    return Competition(is_exact and not objective.is_noisy, objective.margins, objective.is_noisy)


def argument_tuple(what: str, given: object) -> tuple[PyTree, ...]:
    if not isinstance(given, tuple | list):
        raise TypeError(f"{what} must be a tuple, as in {what}=(data,), not {type(given).__name__}")
    return tuple(given)


def _threshold(
    what: str, value: Any, low: float, dtype: DTypeLike, upward: bool, by_run: bool = False
) -> Any:
    """`ftol` or `target` in `dtype`, with NaN for None.

    It is rounded up or down so that comparing with it gives the answer that the exact number would.
    """
    if value is None:
        return np.array(np.nan, dtype)
    if np.ndim(value) and not by_run:
        raise ValueError(f"{what} must be one number, not {value!r}")
    value = checks.number(what, value, low)
    if checks.is_traced(value):
        return jnp.asarray(value, dtype)
    return 0 - round_down(-value, dtype) if upward else round_down(value, dtype)


def make_task(
    objective: Objective | None,
    space: Space,
    x0: Any,
    *,
    constrained: bool,
    algorithm: Algorithm,
    max_evals: int | Array | None,
    ftol: Number | None = None,
    target: object = None,
    restarts: object = False,
    polish: Polish | None = None,
    record: object = (),
    has_runs: bool = False,
    is_noisy_host: bool = False,
) -> Task:
    """Checks the options and makes a task of them. Its key is zero until a run fills it in.

    `objective` is None if the points are evaluated on the host. With `has_runs`, the target and the
    recorders' marks may have a run axis. So may the space and `x0`.
    """
    dim, dtype, points = space.dim, space.low.dtype, x0[0] if x0.ndim > 2 else x0
    if isinstance(algorithm, Relay):
        grown = algorithm.holding(dim, len(points))
        algorithm = grown if descends(algorithm, ftol) else grown.alone()
    default = min(max(EVALS_PER_DIM * dim, algorithm.size(dim)), MOST_EVALS)
    budget = algorithm.check_start(dim, default if max_evals is None else max_evals, points)
    xp = jnp if checks.is_traced(budget) else np
    kept = 0
    if polish is not None:
        _check_polish(polish, of_first_run(space), on_host=objective is None)
        allowance = polish.allowance(dim, on_host=objective is None)
        kept = polish.max_evals or xp.minimum(allowance, budget // 10)
    recorders, marks = by_evaluation.taken_apart(built_in.resolve(record), dtype)
    if not has_runs and any(np.ndim(each) > 1 for each in marks.values()):
        raise ValueError("one run takes one row of targets in its record")
    task = Task(
        key=np.zeros(2, np.uint32),
        algorithm=algorithm,
        space=space,
        objective=objective,
        x0=x0,
        max_evals=budget,
        polish_evals=xp.minimum(kept, budget - algorithm.size(dim)).astype(np.int32),
        ftol=_threshold("ftol", ftol, 0, dtype, upward=True),
        target=_threshold("target", target, -np.inf, dtype, upward=False, by_run=has_runs),
        marks=marks,
        constrained=constrained,
        restarts=checks.flag("restarts", restarts),
        policy=_policy(algorithm, objective, constrained, is_noisy_host),
        polish=polish,
        recorders=recorders,
    )
    task.methods[-1].size(dim)  # refuses a population that restarts would make too large
    return task


def _check_polish(polish: Polish, space: Space, on_host: bool) -> None:
    if on_host and polish.every:
        raise ValueError(
            "Polish(every=...) needs a JAX objective; a host one is polished at the end"
        )
    if on_host and polish.optimizer is not None:
        state = jax.eval_shape(polish.optimizer.init, space.low)
        if Projected(polish.optimizer).line_search_steps(state) is not None:
            raise ValueError("an optax line search cannot call a host objective: use polish=True")


def stages(task: Task) -> Sequence[Stage]:
    """The stages of a run: an episode for each of the task's methods, then all others."""
    # Stages with the same method are equal, and so share a kernel.
    flat = list(map(jax.tree.flatten, task.methods))
    forms = [(structure, list(map(id, leaves))) for leaves, structure in flat]
    episodes: list[Stage] = [Episode(forms.index(form)) for form in forms]
    return [*episodes, *task.policy.excursions(task), *[PolishStage()] * (task.polish is not None)]


def layout(task: Task, generations: int = 0) -> Outcome:
    """The shapes and dtypes of an outcome, given the task of one run.

    Its records have room for at least so many `generations`.
    """
    number: Any = jax.ShapeDtypeStruct((), task.space.low.dtype)
    count = jax.ShapeDtypeStruct((), np.int32)
    fields: dict[str, Any] = {
        "x": jax.ShapeDtypeStruct((task.space.dim,), number.dtype),
        "fitness": Fitness(value=number, violation=number if task.constrained else None),
        **dict.fromkeys(("nfev", "generations", "episodes", "agreeing", "status", "stage"), count),
    }
    outcome = Outcome(**fields, record={}, memory=task.policy.memory(task))
    record = {
        r.name: jax.ShapeDtypeStruct(
            task.marks[r.name].shape, count.dtype if r.holds_counts else number.dtype
        )
        for r in task.recorders
        if isinstance(r, by_evaluation.ByEvaluation)
    }
    if not (others := [r for r in task.recorders if r.name not in record]):
        return outcome.replace(record=record)

    def example(index: int, task: Task, outcome: Outcome) -> Generation:
        stage, algorithm = Episode(index), task.methods[index]
        state = stage.ask(task, stage.begin(task, outcome))[0].state.replace(space=task.space)
        state, selection = generation.tell(algorithm, state, state.fitness)
        return Generation(algorithm, state, selection, outcome)

    by_generation = any(r.kind != "last" and not r.at for r in others)
    if by_generation and checks.is_traced(task.max_evals):
        raise ValueError("a record by generation needs a max_evals that is not traced, or at=")
    most = max(task.policy.most_generations(task), generations) if by_generation else 0
    first, last = (
        jax.eval_shape(functools.partial(example, index), task, outcome)
        for index in (0, len(task.methods) - 1)
    )

    def larger(a: jax.ShapeDtypeStruct, b: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(tuple(map(max, a.shape, b.shape)), b.dtype)

    for r in others:
        record[r.name] = jax.tree.map(larger, r.layout(first, most), r.layout(last, most))
    return outcome.replace(record=record)


def blank(task: Task) -> Outcome:
    """The outcome before the first stage."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), layout(task))


def optimizer_jaxpr(task: Task) -> ClosedJaxpr | None:
    """The jaxpr of one step of the user's optax optimiser, or None if there is none."""
    if task.polish is None or task.polish.optimizer is None:
        return None

    method = task.polish.method

    def step(space: Space) -> PyTree:
        x = space.low
        return method.step(space, method.start(space, x), Sample(x, x[0], x), jnp.sum)

    return jax.make_jaxpr(step)(of_first_run(task.space))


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
        optimizer = jaxpr and f"optax:{printed_digest(Program.flatten(jaxpr)[0].jaxpr)[:16]}"
        polish = vars(task.polish) | {"optimizer": optimizer}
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
    }


def origin(task: Task) -> JsonObject:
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


def make_result(
    task: Task, outcome: Outcome, unportable: str | None, origin: JsonObject, xp: ModuleType
) -> Result:
    """The `Result` of finished runs, in arrays of `xp`, which is `numpy` or `jax.numpy`."""
    is_sure = xp.isnan(task.target) & xp.logical_not(task.policy.is_unconfirmed(task, outcome))
    origin = origin | ({"unportable": unportable} if unportable else {})
    return of_outcome(outcome, task.space.decode(outcome.x), is_sure, origin, xp)
