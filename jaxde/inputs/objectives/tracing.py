"""Tracing the user's functions, on every call, into an `Objective`."""

import contextlib
import dataclasses
import gc
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, check_jaxpr

from jaxde import checks
from jaxde.aliases import AnyArray, UserFunction
from jaxde.inputs.objectives import frozen_noise, labels, programs, python_code, residuals
from jaxde.inputs.objectives.calling import Calling, settled
from jaxde.inputs.objectives.derivatives import Derivatives
from jaxde.inputs.objectives.objective import Objective, Terms
from jaxde.numerics import indices, interpreter, random
from jaxde.numerics.coverage import require_covered, why_not_portable, why_too_costly
from jaxde.numerics.jaxprs import constants, equations
from jaxde.numerics.program import Program, as_function, numeric_part

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class UntraceableError(TypeError):
    """JAX cannot trace the function in any precision, so it needs `jaxde.host`."""


class Traced:
    """The objective and the constraints as one jaxpr, with their custom derivatives still in it.

    Attributes:
        by_run: the arrays that have a row for each run. `own` has the first run's rows.
        shared: the arrays of `args`.
    """

    def __init__(self, given: Calling, known_steady: bool = False) -> None:
        fun, constraints, space = given.fun, given.constraints, given.space
        labels.require_paired(labels.of("args", given.args))
        others = [leaf for leaf in jax.tree.leaves(given.args) if callable(leaf)]
        glanced = python_code.glance([fun, *(each.fun for each in constraints), *others])
        self.name = getattr(fun, "__name__", "the objective")
        self.x, self.key = np.zeros(space.dim, space.low.dtype), given.key
        try:
            with python_code.as_it_is_now(glanced):
                calling, self.jaxpr, inputs = settled(given)
                if (scaled := calling.with_scales()) is not calling:
                    calling, (self.jaxpr, inputs) = scaled, scaled.lifted()
        except (*_NOT_TRACEABLE, TypeError, ValueError, IndexError) as error:
            if not _needs_host(error):
                raise
            raise UntraceableError(
                "JAX cannot trace the objective or a constraint: it uses NumPy, pandas, math, a "
                "Python `if` or an assignment on x or on its arguments, or sizes an array by them. "
                "Write it with jax.numpy and close over sizes, or mark it as plain Python with "
                "jaxde.host(fun): --host on the command line, host = true in a study. "
                f"({str(error).splitlines()[0]})"
            ) from error
        # This raises if JAX has cached one of the constants in another precision.
        check_jaxpr(self.jaxpr.jaxpr)
        variables = [*self.jaxpr.jaxpr.constvars, *self.jaxpr.jaxpr.invars]
        inputs = [interpreter.own_copy(a, v.aval) for a, v in zip(inputs, variables, strict=True)]
        self.by_run, split = numeric_part(calling.by_run)[0], len(self.jaxpr.consts)
        self.constants, arguments = inputs[:split], inputs[split + 1 :]
        owned, keys = len(self.by_run), jax.tree.leaves(self.key)
        self.own, self.shared = arguments[:owned], arguments[owned : len(arguments) - len(keys)]
        indices.require_indices_inside(self.jaxpr, [None, *self.by_run, *self.shared, *keys])
        self._made = programs.made_from(self.jaxpr)
        # If an earlier call has traced to the very same, this was the second trace.
        if not (known_steady or (self._made and not self.constants)):
            _require_steady(calling, self.jaxpr, glanced)
        # The whole trace goes on to give the count of any residuals, and those.
        self._whole, self._terms = self.jaxpr, residuals.inside(fun)
        self._has_equality = any(each.has_equality for each in constraints)
        if self._terms is not None:
            outputs = self.jaxpr.jaxpr.outvars[:-2]
            self.jaxpr = self.jaxpr.replace(jaxpr=self.jaxpr.jaxpr.replace(outvars=outputs))

    def value(self, x: Array, inputs: Sequence[AnyArray]) -> Array:
        """The objective at `x`. `inputs` lists the constants, then the leaves of the arguments."""
        split = len(self.constants)
        return as_function(self.jaxpr)(*inputs[:split], x, *inputs[split:])[0]

    def objective(
        self, portable: bool | str, with_gradient: bool | None, with_jacobian: bool = True
    ) -> Objective:
        """The form that a search calls. "auto" makes it portable if the rules cover it.

        If `with_gradient` is None, it gets one only if JAX has it and it costs no portability.
        The same holds for the Jacobian of residuals.
        """
        arguments = {name: getattr(self, name) for name in ("constants", "own", "shared", "key")}
        sizes = map(len, (self.constants, self.own, self.shared))
        options = portable, with_gradient, with_jacobian, self._terms is None, *sizes
        if options in self._made:
            made = dataclasses.replace(self._made[options], **arguments)
        else:
            made = self._with_terms(self._objective(portable, with_gradient), with_jacobian)
        is_plain = not checks.is_traced((made.hoisted, made.terms))
        if made.unportable is None and is_plain:  # a reason names a line
            self._made[options] = dataclasses.replace(made, constants=[], own=[], shared=[])
        if made.terms is None:
            return made
        is_absolute = getattr(self._terms, "absolute_sigma", False)
        terms = dataclasses.replace(
            made.terms, absolute_sigma=is_absolute, has_equality=self._has_equality
        )
        return dataclasses.replace(made, terms=terms)

    def _with_terms(self, made: Objective, with_jacobian: bool) -> Objective:
        """Under constraints the errors take differences, which show whether one is active."""
        derivatives, traced = self._derivatives, None
        if not (self._terms and residuals.allow_errors(len(self.x), derivatives.residual_count)):
            return made
        with contextlib.suppress(Exception):  # as for the gradient
            if with_jacobian and len(self.jaxpr.out_avals) == 1:
                traced = derivatives.terms(with_jacobian=True)
        if traced and made.portable and why_not_portable(traced, "its Jacobian"):
            traced = None
        program, hoisted = Program.flatten(traced or derivatives.terms(False), (), made.portable)
        terms = Terms(program=program, hoisted=hoisted, has_jacobian=traced is not None)
        return dataclasses.replace(made, terms=terms)

    @property
    def _derivatives(self) -> Derivatives:
        inputs = [*self.constants, self.x, *self.own, *self.shared, *jax.tree.leaves(self.key)]
        return Derivatives(self.jaxpr, self._whole if self._terms else None, inputs)

    def _objective(self, portable: bool | str, with_gradient: bool | None) -> Objective:
        if with_gradient is None:
            plain = self._objective(portable, False)
            # Differentiation can fail in any way that the user's custom rules choose.
            with contextlib.suppress(Exception):
                if not plain.is_noisy:
                    derived = self._objective(portable if plain.portable else False, True)
                    if derived.portable == plain.portable:
                        return dataclasses.replace(derived, unportable=plain.unportable)
            return plain
        slope = self._derivatives.gradient() if with_gradient else None
        parts = [(self.jaxpr, self.name, "the objective")]
        parts += [(slope, f"the gradient of {self.name}", "its gradient")] if slope else []
        reason = None if portable else "portable=False was asked for"
        for jaxpr, name, role in parts if portable else ():
            if portable is True:
                require_covered(jaxpr, name)
            else:
                reason = reason or why_not_portable(jaxpr, role) or why_too_costly(jaxpr, role)
        value, hoisted = Program.flatten(self.jaxpr, self.constants, portable=not reason)
        gradient, more = Program.flatten(slope, portable=not reason) if slope else (None, [])
        steps = equations(value.jaxpr, into_portable=True)
        is_random = any(step.primitive.name.startswith("random_") for step in steps)
        return Objective(
            value=value,
            gradient=gradient,
            portable=not reason,
            unportable=reason,
            random_flags=random.flags() if is_random else (),
            hoisted=(hoisted, more),
            constants=self.constants,
            own=self.own,
            shared=self.shared,
            key=self.key,
        )

    def has_rounded_constants(self) -> bool:
        """Whether a float32 constant uses its last bits, a sign that it was rounded to fit."""
        singles = (c for c in constants(self.jaxpr) if getattr(c, "dtype", None) == np.float32)
        return any((np.array(c).ravel().view(np.uint32) & 0xFF).any() for c in singles)

    def watch_constants(self) -> list[weakref.ref[np.ndarray]]:
        """Weak references to the 64-bit NumPy constants, for `release`."""
        found: Iterable[Any] = constants(self.jaxpr)  # JAX may wrap an array in a class of its own
        wide = (c for c in found if not isinstance(c, jax.Array) and np.ndim(c))
        return [weakref.ref(c) for c in wide if c.dtype.itemsize >= 8]


def _require_steady(calling: Calling, jaxpr: ClosedJaxpr, glanced: str) -> None:
    """Tracing again must give the same jaxpr. Random numbers from outside JAX change it."""
    # Under another name, JAX cannot answer from the traces that it has kept.
    again = f"{glanced}, again" if frozen_noise.holds_users_traces(jaxpr) else glanced
    with python_code.as_it_is_now(again):
        if not frozen_noise.are_alike(jaxpr, calling.lifted()[0]):
            raise frozen_noise.refusal()


def release(watched: Sequence[weakref.ref[np.ndarray]], fun: UserFunction) -> None:
    """Clears JAX's caches if they still hold one of the `watched` NumPy constants.

    JAX remembers that it traced them in float64, which would break the user's own float32 calls.
    The cheaper steps come first, and each is taken only if a constant is still alive.
    """
    steps = (getattr(fun, "clear_cache", None), gc.collect, jax.clear_caches, gc.collect)
    for step in filter(None, steps):
        if any(reference() is not None for reference in watched):
            step()


def _needs_host(error: BaseException | None) -> bool:
    """Whether the error means that JAX cannot trace the code. NumPy may have wrapped it."""
    if error is None:
        return False
    known = any(words in str(error) for words in ("JAX arrays are immutable", "must be static"))
    return known or isinstance(error, _NOT_TRACEABLE) or _needs_host(error.__cause__)
