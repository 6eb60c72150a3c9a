"""Objectives that simulate, and so need new random numbers for each evaluation."""

import dataclasses
import inspect
from typing import Any

from jaxde.aliases import UserFunction


@dataclasses.dataclass(frozen=True)
class Noisy:
    """A function that takes a key after x. `noisy` makes one."""

    fun: UserFunction

    def __call__(self, *args: object) -> Any:
        return self.fun(*args)

    @property
    def __name__(self) -> str:
        return getattr(self.fun, "__name__", "the objective")

    @property
    def __signature__(self) -> inspect.Signature:
        """Without the key, since only the user's own arguments are matched to a constraint's."""
        signature = inspect.signature(self.fun)
        parameters = list(signature.parameters.values())
        if len(parameters) > 1 and parameters[1].kind is not inspect.Parameter.VAR_POSITIONAL:
            del parameters[1]
        return signature.replace(parameters=parameters)


def noisy(fun: UserFunction) -> Noisy:
    """Marks a JAX objective or constraint that draws random numbers afresh at each evaluation.

    The key is derived from the run's key and the number of the evaluation. So a run is as
    repeatable and as portable as any other. `result.fun` is an estimate: it is the value of one
    evaluation, and as the best of many it tends to be too low. The noisy functions of a job get
    the same key at a point, so they can describe one simulation.

    Args:
        fun: `fun(x, key, *run_args_of_this_run, *args)`, where `key` is a typed threefry key.
            For code that JAX cannot trace, use `jaxde.host(fun, noisy=True)` instead.

    Returns:
        A wrapper to pass in place of `fun`. Calling it calls `fun`.

    Example:
        >>> loss = jaxde.noisy(lambda x, key: (x[0] - 1) ** 2 + 1e-4 * jax.random.normal(key))
        >>> jaxde.minimize(loss, [(-5, 5)], algorithm="der", max_evals=1000).x.round(1)
        array([1.])
    """
    if getattr(fun, "on_host", False):
        raise TypeError("a host function gets no key: write jaxde.host(fun, noisy=True)")
    if not callable(fun):
        raise TypeError(f"the objective must be a function, not {fun!r}")
    return fun if isinstance(fun, Noisy) else Noisy(fun)
