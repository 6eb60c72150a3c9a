"""Tracing the user's functions, on every call, into an `Objective`."""

import contextlib
import dataclasses
import gc
import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, check_jaxpr
from jax.typing import ArrayLike, DTypeLike

from jaxde import checks
from jaxde.aliases import AnyArray, PyTree, UserFunction
from jaxde.numerics import indices, interpreter, random
from jaxde.numerics.coverage import require_covered, why_not_portable, why_too_costly
from jaxde.numerics.jaxprs import constants, equations
from jaxde.numerics.least_squares import dot
from jaxde.numerics.program import Program, as_function, lift, numeric_part
from jaxde.objectives import frozen_noise, mistakes, programs, python_code, residuals
from jaxde.objectives.arguments import has_tables, with_typed_keys, without_tables
from jaxde.objectives.constraints import Constraint, folded_margins, ranked
from jaxde.objectives.derivatives import Derivatives
from jaxde.objectives.host import RESIDUALS, describe_return
from jaxde.objectives.noisy import Noisy
from jaxde.objectives.objective import Objective, Terms
from jaxde.space import logarithms
from jaxde.space.space import Space

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)

_MOST_MARGINS = 256

_Lifted = tuple[ClosedJaxpr, list[AnyArray], PyTree]  # what `lift` returns


class UntraceableError(TypeError):
    """JAX cannot trace the function in any precision, so it needs `jaxde.host`."""


class Traced:
    """The objective and the constraints as one jaxpr, with their custom derivatives still in it.

    `own` holds one run's slice of `run_args`, and `shared` holds `args`.
    """

    def __init__(
        self,
        fun: UserFunction,
        constraints: Sequence[Constraint],
        space: Space,
        own: tuple[PyTree, ...],
        shared: tuple[PyTree, ...],
        known_steady: bool = False,
        with_margins: bool = False,
    ) -> None:
        def trace(fun: UserFunction, constraints: Sequence[Constraint]) -> _Lifted:
            one = _as_one(fun, constraints, space, with_margins)
            with python_code.as_it_is_now(self._glanced):
                return lift(one, self.x, own, shared, self.key)

        mistakes.refuse_masks("args", shared)
        shared = jax.tree.map(lambda a: a.data if np.ma.isMaskedArray(a) else a, shared)
        others = [leaf for leaf in jax.tree.leaves(shared) if callable(leaf)]
        self._glanced = python_code.glance([fun, *(each.fun for each in constraints), *others])
        self.name = getattr(fun, "__name__", "the objective")
        self.x = np.zeros(space.dim, space.low.dtype)
        is_noisy = any(isinstance(f, Noisy) for f in (fun, *(c.fun for c in constraints)))
        self.key = np.zeros(2, np.uint32) if is_noisy else None
        try:
            try:
                self.jaxpr, inputs, _ = trace(fun, constraints)
            except Exception:
                # Tables are tried as they are first, since the function may use pandas on them.
                if not has_tables(shared):
                    raise
                mistakes.warn_if_misaligned("args", shared)
                shared = without_tables(shared)
                self.jaxpr, inputs, _ = trace(fun, constraints)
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
        split, owned = len(self.jaxpr.consts), len(numeric_part(own)[0])
        self.constants, arguments = inputs[:split], inputs[split + 1 :]
        self.own, self.shared = arguments[:owned], arguments[owned : len(arguments) - is_noisy]
        _check_indices(self.jaxpr, arguments)
        self._made = programs.made_from(self.jaxpr)
        # If an earlier call has traced to the very same, this was the second trace.
        is_repeated = known_steady or bool(self._made and not self.constants)
        self.is_steady = is_repeated or _is_steady(trace, self.jaxpr, fun, constraints)
        if not self.is_steady:
            frozen_noise.warn()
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
        if self.is_steady and options in self._made:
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
            unportable=reason if self.is_steady else frozen_noise.REASON,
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


def _as_one(
    fun: UserFunction, constraints: Sequence[Constraint], space: Space, with_margins: bool
) -> Callable[..., list[Array]]:
    """One function of a flat point, which gives the value, any violation and any margins.

    For residuals, their count and they themselves come last.
    """
    terms = residuals.inside(fun)

    def evaluate(
        x: Array, own: tuple[PyTree, ...], shared: tuple[PyTree, ...], words: Array | None
    ) -> list[Array]:
        if space.logs is not None:
            x = logarithms.decoded(x, space.low, space.high, space.logs, jnp)
        point, extra = space.unflatten(x), (*with_typed_keys(own), *shared)
        key = None if words is None else jax.random.wrap_key_data(words, impl="threefry2x32")

        def call(fun: UserFunction, extra: tuple[PyTree, ...]) -> object:
            return fun(point, key, *extra) if isinstance(fun, Noisy) else fun(point, *extra)

        if terms is None:
            value, last = _scalar(call(fun, extra), x.dtype), []
        else:
            inner = Noisy(terms.fun) if isinstance(fun, Noisy) else terms.fun
            vector, count = residuals.as_vector(call(inner, extra), x.dtype)
            value, last = dot(vector, vector), [count, vector]
        excess, margins = [], []
        for c in constraints:
            returned = call(c.fun, extra * c.takes(len(extra), fun))
            mistakes.warn_if_true_breaks(c, returned)
            values = _vector(returned, x.dtype)
            excess.append(c.excess(values, jnp).sum())
            margins += [c.margins(values, jnp)] if with_margins else []
        outputs = [value]
        if excess:
            outputs.append(ranked(sum(excess[1:], excess[0]), constraints, margins, jnp))
        outputs += [folded_margins(margins, _MOST_MARGINS, jnp)] if margins else []
        return outputs + last

    return evaluate


def _check_indices(jaxpr: ClosedJaxpr, arguments: Sequence[AnyArray]) -> None:
    """Refuses a constant index that is out of range.

    An index from the arguments gets only a warning, because padded data often has such indices.
    """
    indices.require_indices_inside(jaxpr)
    whole = [a if jnp.issubdtype(a.dtype, jnp.integer) else None for a in arguments]
    if any(a is not None for a in whole) and (fault := indices.stray_index(jaxpr, [None, *whole])):
        warnings.warn(
            f"with these arguments, {fault}. JAX reads the nearest element there, and writes none. "
            "If you mean that, say so, as in x.at[i].get(mode='clip')",
            stacklevel=4,
        )


def _is_steady(
    trace: Callable[[UserFunction, Sequence[Constraint]], _Lifted],
    jaxpr: ClosedJaxpr,
    fun: UserFunction,
    constraints: Sequence[Constraint],
) -> bool:
    """Whether tracing again gives the same jaxpr. Random numbers from outside JAX change it."""
    if not frozen_noise.are_alike(jaxpr, trace(fun, constraints)[0]):
        return False
    if all(frozen_noise.without_jit(f) is f for f in (fun, *(c.fun for c in constraints))):
        return True
    bare = [dataclasses.replace(c, fun=frozen_noise.without_jit(c.fun)) for c in constraints]
    # A function with static arguments may fail without its jit. It then counts as steady.
    with contextlib.suppress(Exception):
        return frozen_noise.are_alike(
            *(trace(frozen_noise.without_jit(fun), bare)[0] for _ in range(2))
        )
    return True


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


def _is_real(value: Any) -> TypeGuard[ArrayLike]:
    numeric = isinstance(value, jax.Array | np.ndarray | np.generic | float | int)
    return numeric and not jnp.iscomplexobj(value)


def _scalar(value: object, dtype: DTypeLike) -> Array:
    if not _is_real(value) or np.size(value) != 1:
        raise TypeError(
            f"the objective must return one real number, but returned {describe_return(value)}"
            + RESIDUALS * (getattr(value, "size", 1) > 1 or type(value) is list)
        )
    return jnp.asarray(value, dtype).reshape(())


def _vector(values: PyTree, dtype: DTypeLike) -> Array:
    leaves = jax.tree.leaves(values)
    if not leaves or not all(map(_is_real, leaves)):
        raise TypeError(
            f"a constraint must return real numbers, but returned {describe_return(values)}"
        )
    return jnp.concatenate([jnp.asarray(leaf, dtype).ravel() for leaf in leaves])
