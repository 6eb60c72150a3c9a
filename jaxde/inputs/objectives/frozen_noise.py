"""Notices an objective that draws random numbers outside JAX. Tracing freezes one such draw."""

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from jaxde.checks import is_traced
from jaxde.numerics.jaxprs import JAX_FOLDER, bodies, constants, equations, opened


class FrozenNoiseError(ValueError):
    pass


def are_alike(first: ClosedJaxpr, second: ClosedJaxpr) -> bool:
    """Whether two traces of one function have the same operations and the same constants."""
    steps = [[equation.primitive for equation in equations(jaxpr)] for jaxpr in (first, second)]
    old, new = (list(constants(jaxpr, into_portable=True)) for jaxpr in (first, second))
    return steps[0] == steps[1] and len(old) == len(new) and all(map(_is_same, old, new))


def _is_same(old: ArrayLike, new: ArrayLike) -> bool:
    if old is new or is_traced((old, new)):
        return True
    if jax.dtypes.issubdtype(jax.typeof(old).dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            old, new = jax.random.key_data(old), jax.random.key_data(new)
    return np.asarray(old).tobytes() == np.asarray(new).tobytes()


def holds_users_traces(jaxpr: ClosedJaxpr) -> bool:
    """Whether JAX may have kept a trace of the user's code, as of a jitted function."""
    inner = (opened(body) for step in equations(jaxpr) for body, _ in bodies(step))
    return any(
        not (body.debug_info.func_filename or JAX_FOLDER).startswith(JAX_FOLDER) for body in inner
    )


def refusal() -> ValueError:
    return FrozenNoiseError(
        "the objective or a constraint changes from call to call, as it does when it draws from "
        "NumPy's or Python's random numbers. JAX traces it once, so the search would keep one draw "
        "throughout. For a fixed sample, draw it beforehand and pass it in args or run_args. For a "
        "new draw at each point, use jaxde.noisy(fun) with jax.random, or pass "
        "jaxde.host(fun, noisy=True) to minimize"
    )
