"""The user's functions with their arguments, and the precision in which they can be traced."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde.aliases import PyTree, UserFunction
from jaxde.inputs.objectives import arguments, python_code, resolution
from jaxde.inputs.objectives.calling import Calling
from jaxde.inputs.objectives.constraints import Constraint
from jaxde.inputs.objectives.frozen_noise import FrozenNoiseError
from jaxde.inputs.objectives.host import Host
from jaxde.inputs.objectives.host_objective import HostObjective
from jaxde.inputs.objectives.noisy import Noisy
from jaxde.inputs.objectives.objective import Objective
from jaxde.inputs.objectives.tracing import Traced, UntraceableError, release
from jaxde.inputs.space.space import Space
from jaxde.numerics.coverage import NotPortableError
from jaxde.numerics.program import is_numeric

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
        except (UntraceableError, NotPortableError, FrozenNoiseError):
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
        self.require_float32_suits(objective, cause)
        warnings.warn(f"searching in float32, because {cause}", stacklevel=3)
        return space, objective

    def require_float32_suits(self, objective: Objective, cause: str) -> None:
        """For a search in float32 that nobody has asked for. `cause` says why, and the cure."""
        data = {
            arguments.place(name, path): leaf
            for name, tree in (("args", self.args), ("run_args", self.run_args))
            for path, leaf in jax.tree.leaves_with_path(jax.tree.map(arguments.without_table, tree))
        }
        spoilt = [where for where, leaf in data.items() if resolution.is_spoilt_by_float32(leaf)]
        held = [*objective.hoisted[0], *objective.constants]
        held = [np.ravel(each) for each in held if np.ndim(each) and not checks.is_traced(each)]
        for array in python_code.arrays_in([self.fun, *self.constraints]) if held else ():
            if resolution.is_spoilt_by_float32(array):
                rounded = array.astype(np.float32).ravel()
                if any(np.array_equal(rounded, each, equal_nan=True) for each in held):
                    spoilt.append("an array that the objective closes over")
        if spoilt:
            raise ValueError(
                f"float32 would blur the differences within {spoilt[0]}, and the search would be "
                f"in float32 because {cause}. Or subtract an offset from the data. To round them "
                "all the same, pass dtype='float32'"
            )

    def may_underflow(self, objective: Objective | None, space: Space) -> Any:
        """For each run or for all: whether its data or its box are too tiny for float32."""
        if space.low.dtype != np.float32:
            return False
        held = [*objective.hoisted[0], *objective.constants] if objective else []
        shared = jax.tree.leaves(jax.tree.map(arguments.without_table, (self.args, held)))
        widths = space.in_users_units(space.high) - space.in_users_units(space.low)
        is_narrow = ((widths > 0) & (widths < resolution.TINY_DATA)).any(-1)
        return is_narrow | resolution.has_tiny_data(shared, jax.tree.leaves(self.run_args))

    def calling(self, space: Space) -> Calling:
        return Calling(
            self.fun, self.constraints, space, self.run_args, self.args, self.with_margins
        )

    def _trace(self, space: Space, portable: bool | str, with_gradient: bool | None) -> Objective:
        double, user_has_x64 = space.low.dtype == np.float64, jax.enable_x64.value
        for path, leaf in jax.tree.leaves_with_path(self.run_args):
            if leaf.dtype.kind in "mM":
                raise TypeError(arguments.times_in(arguments.place("run_args", path)))
            if not is_numeric(leaf):
                raise TypeError("run_args must hold numbers, unless the objective is a jaxde.host")
        with jax.enable_x64(double):
            traced = Traced(self.calling(space), self.known_steady)
            objective = traced.objective(portable, with_gradient, self.with_jacobian)
            if checks.is_traced(objective):
                raise TypeError(UNDER_JIT)
            rounded, watched = double and traced.has_rounded_constants(), traced.watch_constants()
        by_run = traced.by_run
        del traced
        if double and not user_has_x64:
            release(watched, self.fun)
        if rounded:
            warnings.warn(
                "the objective has float32 constants, which limit this float64 search to about "
                "seven digits: make them NumPy float64 arrays, or pass dtype='float32'",
                stacklevel=4,
            )
        return dataclasses.replace(objective, own=by_run)
