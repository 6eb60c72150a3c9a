"""The user's functions with their arguments, and the precision in which they can be traced."""

import dataclasses
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxde import checks
from jaxde.aliases import PyTree, UserFunction
from jaxde.numerics.coverage import NotPortableError
from jaxde.numerics.program import is_numeric, numeric_part
from jaxde.objectives.constraints import Constraint
from jaxde.objectives.host import Host
from jaxde.objectives.host_objective import HostObjective
from jaxde.objectives.noisy import Noisy
from jaxde.objectives.objective import Objective
from jaxde.objectives.tracing import Traced, UntraceableError, release
from jaxde.space.space import Space

UNDER_JIT = "minimize cannot run under jit, vmap or grad: use jaxde.solve, which is pure"


@dataclasses.dataclass(frozen=True)
class Functions:
    """The objective, the constraints and their arguments, before any of them is traced."""

    fun: UserFunction
    constraints: tuple[Constraint, ...]
    args: tuple[PyTree, ...]
    run_args: tuple[PyTree, ...]
    known_steady: bool = False  # True skips the second trace that looks for random numbers
    with_margins: bool = False  # True traces the margins of the constraints too
    with_jacobian: bool = True  # False has residuals differenced

    @property
    def on_host(self) -> bool:
        return any(isinstance(f, Host) for f in (self.fun, *(c.fun for c in self.constraints)))

    def host(self, space: Space) -> HostObjective:
        if any(isinstance(f, Noisy) for f in (self.fun, *(c.fun for c in self.constraints))):
            raise TypeError(
                "jaxde.noisy cannot share a job with a host function: draw the random numbers in "
                "Python, and use jaxde.host(fun, noisy=True)"
            )
        return HostObjective(self.fun, self.constraints, space, self.args, self.run_args)

    def take_in(
        self,
        space_in: Callable[[np.dtype], Space],
        dtypes: list[np.dtype],
        portable: bool | str,
        with_gradient: bool | None,
    ) -> tuple[Space, Objective]:
        """Traces the functions, and returns the box and the objective in the precision that worked.

        It tries `dtypes[0]` first. If the functions can be traced only in float32, it falls back to
        that with a warning, or raises if `dtypes` offers no second choice.
        """
        space = space_in(dtypes[0])
        try:
            return space, self._trace(space, portable, with_gradient)
        except (UntraceableError, NotPortableError):
            raise
        except (TypeError, ValueError) as error:
            if dtypes[0] == np.float32:
                raise
            try:
                space = space_in(np.dtype(np.float32))
                objective = self._trace(space, portable, with_gradient)
            except (TypeError, ValueError):
                raise error from error.__cause__
            cause = (
                "the objective works in float32 only: it was jitted in float32 before, or it "
                "carries float32 arrays through scan or cond. For float64, build its arrays from "
                "x.dtype and call jax.clear_caches(), or turn on jax_enable_x64 at the start"
            )
            if len(dtypes) == 1:
                raise TypeError(f"{cause}; or pass dtype='float32'") from error
        warnings.warn(f"searching in float32, because {cause}", stacklevel=3)
        return space, objective

    def _trace(self, space: Space, portable: bool | str, with_gradient: bool | None) -> Objective:
        double, user_has_x64 = space.low.dtype == np.float64, jax.enable_x64.value
        if not all(map(is_numeric, jax.tree.leaves(self.run_args))):
            raise TypeError("run_args must hold numbers, unless the objective is a jaxde.host")
        with jax.enable_x64(double):
            first = jax.tree.map(lambda leaf: leaf[0], self.run_args)
            traced = Traced(
                self.fun,
                self.constraints,
                space,
                first,
                self.args,
                self.known_steady,
                self.with_margins,
            )
            objective = traced.objective(portable, with_gradient, self.with_jacobian)
            if checks.is_traced(objective):
                raise TypeError(UNDER_JIT)
            rounded, watched = double and traced.has_rounded_constants(), traced.watch_constants()
        del traced
        if double and not user_has_x64:
            release(watched, self.fun)
        if rounded:
            warnings.warn(
                "the objective has float32 constants, which limit this float64 search to about "
                "seven digits: make them NumPy float64 arrays, or pass dtype='float32'",
                stacklevel=4,
            )
        return dataclasses.replace(objective, own=numeric_part(self.run_args)[0])
