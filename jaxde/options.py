"""From the user's options to a checked task."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import EVALS_PER_DIM, MOST_EVALS
from jaxde.aliases import Number, PyTree, UserFunction
from jaxde.auto.policy import Competition
from jaxde.descents.local import OneDescent
from jaxde.inputs.objectives.constraints import aimed, as_constraints
from jaxde.inputs.objectives.functions import Functions
from jaxde.inputs.objectives.host_objective import plain_host
from jaxde.inputs.objectives.objective import Nature, Objective
from jaxde.inputs.space.bounds import round_down
from jaxde.inputs.space.by_run import of_run
from jaxde.inputs.space.space import Space
from jaxde.polish.options import Polish
from jaxde.polish.projected import Projected
from jaxde.recorders import built_in, by_evaluation
from jaxde.run import standard_errors
from jaxde.run.agreement import Agreement
from jaxde.run.restarts import Restarts
from jaxde.run.task import Policy, Task

# What follows an episode. An algorithm names the one that it needs.
POLICIES: dict[str, Policy] = {
    "restarts": Restarts(),
    "plain restarts": Restarts(doublings=0),
    "agreement": Agreement(small_percent=25),
    "competition": Competition(),
    "one descent": OneDescent(),
}


def portable_option(portable: object) -> bool | str:
    if isinstance(portable, str) and portable.lower() == "auto":
        return "auto"
    if not isinstance(portable, bool | np.bool_):
        raise ValueError(f"portable must be 'auto', True or False, not {portable!r}")
    return bool(portable)


def functions_for(
    algorithm: Algorithm, fun: UserFunction, constraints: object, args: object
) -> Functions:
    """The user's functions, with what the algorithm needs of them. They have no `run_args` yet."""
    if not callable(fun):
        raise TypeError(f"the objective must be a function, not {fun!r}")
    limits, with_descents = as_constraints(constraints), algorithm.needs().descents
    return Functions(
        fun,
        aimed(limits) if with_descents else limits,
        argument_tuple("args", args),
        run_args=(),
        with_margins=with_descents,
        with_jacobian=algorithm.needs().derivatives,
    )


def gradient_option(functions: Functions, polish: Polish | None) -> bool | None:
    """Whether the objective's gradient is needed. None means that it is welcome."""
    if polish is not None:
        return True
    return None if functions.with_margins and functions.with_jacobian else False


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
    host: Nature | None = None,
) -> Task:
    """Checks the options and makes a task of them. Its key is zero until a run fills it in.

    `objective` is None if the points are evaluated on the host, whose nature `host` may then give.
    With `has_runs`, the target and the recorders' marks may have a run axis. So may the space and
    `x0`.
    """
    dim, dtype, points = space.dim, space.low.dtype, x0[0] if x0.ndim > 2 else x0
    algorithm = algorithm.holding(dim, len(points))
    if ftol is not None and not algorithm.needs().generations:
        raise ValueError(f"{algorithm.name} has no population for ftol to judge: leave it out")
    default = min(max(EVALS_PER_DIM * dim, algorithm.size(dim)), MOST_EVALS)
    budget = algorithm.check_start(dim, default if max_evals is None else max_evals, points)
    xp = jnp if checks.is_traced(budget) else np
    nature, kept = objective.nature if objective else host or plain_host(constrained), 0
    if algorithm.needs().steady_values and nature.is_noisy:
        raise ValueError(
            f"{algorithm.name} cannot descend on a noisy objective: use the default algorithm"
        )
    if polish is not None:
        _check_polish(polish, of_run(space), nature.on_host)
        allowance = polish.allowance(dim, nature.on_host)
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
        polish_evals=xp.minimum(
            kept + standard_errors.evaluations(nature, dim), budget - algorithm.size(dim)
        ).astype(np.int32),
        ftol=_threshold("ftol", ftol, 0, dtype, upward=True),
        target=_threshold("target", target, -np.inf, dtype, upward=False, by_run=has_runs),
        marks=marks,
        nature=nature,
        constrained=constrained,
        restarts=checks.flag("restarts", restarts),
        policy=POLICIES[algorithm.needs().policy],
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
