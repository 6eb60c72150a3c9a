"""Tracing the user's functions, on every call, into an `Objective`."""

import contextlib
import dataclasses
import gc
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import check_jaxpr

from jaxde.numerics import indices, interpreter
from jaxde.numerics.interpreter import constants
from jaxde.numerics.modes import in_reverse_if_possible
from jaxde.numerics.program import Program, as_function, lift, numeric_part
from jaxde.objectives import noise
from jaxde.objectives.constraints import Constraint
from jaxde.objectives.host import describe_return
from jaxde.objectives.objective import Objective
from jaxde.space.space import Space

LARGEST_PORTABLE_PRODUCT = 2**15  # multiplications in one matrix product, for portable="auto"
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class UntraceableError(TypeError):
    pass


class Traced:
    """The user's functions as one jaxpr, with their custom derivatives still in it."""

    def __init__(
        self,
        fun: Callable[..., Any],
        constraints: Sequence[Constraint],
        space: Space,
        own: tuple[Any, ...],
        shared: tuple[Any, ...],
        known_steady: bool = False,
    ) -> None:
        def trace(fun: Callable[..., Any], constraints: Sequence[Constraint]) -> Any:
            return lift(_as_one(fun, constraints, space), self.x, own, shared)

        self.name = getattr(fun, "__name__", "the objective")
        self.x = np.zeros(space.dim, space.low.dtype)
        try:
            self.jaxpr, inputs, _ = trace(fun, constraints)
        except (*_NOT_TRACEABLE, TypeError, ValueError, IndexError) as error:
            if not _needs_host(error):
                raise
            raise UntraceableError(
                "JAX cannot trace the objective or a constraint: it uses NumPy, math, a Python "
                "`if` or an assignment on x or on its arguments, or sizes an array by them. "
                "Write it with jax.numpy and close over sizes, or pass "
                "jaxde.host(fun) to minimize: --host on the command line, host = true in a study. "
                f"({str(error).splitlines()[0]})"
            ) from error
        check_jaxpr(self.jaxpr.jaxpr)  # a constant that JAX has cached in another precision
        variables = [*self.jaxpr.jaxpr.constvars, *self.jaxpr.jaxpr.invars]
        inputs = [interpreter.own_copy(a, v.aval) for a, v in zip(inputs, variables, strict=True)]
        split, owned = len(self.jaxpr.consts), len(numeric_part(own)[0])
        self.constants, arguments = inputs[:split], inputs[split + 1 :]
        self.own, self.shared = arguments[:owned], arguments[owned:]
        _check_indices(self.jaxpr, arguments)
        self.is_steady = known_steady or _is_steady(trace, self.jaxpr, fun, constraints)
        if not self.is_steady:
            noise.warn()

    def value(self, x: Array, inputs: Sequence[Any]) -> Array:
        """The objective itself, of x and of the constants and arguments in one list."""
        split = len(self.constants)
        return as_function(self.jaxpr)(*inputs[:split], x, *inputs[split:])[0]

    def objective(self, portable: bool | str, with_gradient: bool) -> Objective:
        jaxprs = [self.jaxpr]
        value, hoisted = Program.flatten(self.jaxpr, self.constants)
        more: list[Any] = []
        gradient = None
        if with_gradient:
            jaxprs.append(self._gradient())
            gradient, more = Program.flatten(jaxprs[1])
        if portable is True:
            for jaxpr, what in zip(
                jaxprs, (self.name, f"the gradient of {self.name}"), strict=False
            ):
                interpreter.require_covered(jaxpr, what)
        elif portable == "auto":
            portable = all(map(_is_cheap_to_rewrite, jaxprs))
        return Objective(
            value=value,
            gradient=gradient,
            portable=bool(portable),
            steady=self.is_steady,
            hoisted=(hoisted, more),
            constants=self.constants,
            own=self.own,
            shared=self.shared,
        )

    def _gradient(self) -> Any:
        inputs = [*self.constants, self.x, *self.own, *self.shared]
        place = len(self.constants)

        def trace(in_reverse: bool) -> Any:
            derive: Any = jax.grad if in_reverse else jax.jacfwd

            def gradient(*flat: Array) -> Array:
                return derive(self.value)(flat[place], [*flat[:place], *flat[place + 1 :]])

            return lift(gradient, *inputs)[0]

        return in_reverse_if_possible(trace)

    def has_rounded_constants(self) -> bool:
        """Whether a float32 constant uses its last bits, and so is probably not what was meant."""
        singles = (c for c in constants(self.jaxpr) if getattr(c, "dtype", None) == np.float32)
        return any((np.array(c).ravel().view(np.uint32) & 0xFF).any() for c in singles)

    def watch_constants(self) -> list[weakref.ref[Any]]:
        wide = (c for c in constants(self.jaxpr) if not isinstance(c, jax.Array) and np.ndim(c))
        return [weakref.ref(c) for c in wide if c.dtype.itemsize >= 8]


def _as_one(
    fun: Callable[..., Any], constraints: Sequence[Constraint], space: Space
) -> Callable[..., list[Array]]:
    """The value and, if there are constraints, the total violation, of a flat point."""

    def evaluate(x: Array, own: tuple[Any, ...], shared: tuple[Any, ...]) -> list[Array]:
        point, extra = space.decode(x), (*own, *shared)
        value = _scalar(fun(point, *extra), x.dtype)
        excess = [
            c.excess(_vector(c.fun(point, *extra * c.takes(len(extra), fun)), x.dtype), jnp).sum()
            for c in constraints
        ]
        return [value, sum(excess[1:], excess[0])] if excess else [value]

    return evaluate


def _check_indices(jaxpr: Any, arguments: Sequence[Any]) -> None:
    """An index from the arguments gets only a warning, since padded data often has such."""
    indices.require_indices_inside(jaxpr)
    whole = [a if jnp.issubdtype(a.dtype, jnp.integer) else None for a in arguments]
    if any(a is not None for a in whole) and (fault := indices.stray_index(jaxpr, [None, *whole])):
        warnings.warn(
            f"with these arguments, {fault}. JAX reads the nearest element there, and writes none. "
            "If you mean that, say so, as in x.at[i].get(mode='clip')",
            stacklevel=4,
        )


def _is_steady(
    trace: Callable[..., Any], jaxpr: Any, fun: Any, constraints: Sequence[Constraint]
) -> bool:
    if not noise.are_alike(jaxpr, trace(fun, constraints)[0]):
        return False
    if all(noise.without_jit(f) is f for f in (fun, *(c.fun for c in constraints))):
        return True
    bare = [dataclasses.replace(c, fun=noise.without_jit(c.fun)) for c in constraints]
    with contextlib.suppress(Exception):  # it may need jit, for an argument that must be static
        return noise.are_alike(*(trace(noise.without_jit(fun), bare)[0] for _ in range(2)))
    return True


def release(watched: Sequence[weakref.ref[Any]], fun: Any) -> None:
    """Makes JAX forget NumPy constants as traced in float64, which would break float32 calls."""
    steps = (getattr(fun, "clear_cache", None), gc.collect, jax.clear_caches, gc.collect)
    for step in filter(None, steps):
        if any(reference() is not None for reference in watched):
            step()


def _is_cheap_to_rewrite(jaxpr: Any) -> bool:
    modest = interpreter.largest_matrix_product(jaxpr) <= LARGEST_PORTABLE_PRODUCT
    return modest and not interpreter.uncovered(jaxpr)


def _needs_host(error: BaseException | None) -> bool:
    """NumPy wraps some of JAX's errors in its own."""
    if error is None:
        return False
    known = any(words in str(error) for words in ("JAX arrays are immutable", "must be static"))
    return known or isinstance(error, _NOT_TRACEABLE) or _needs_host(error.__cause__)


def _is_real(value: Any) -> bool:
    numeric = isinstance(value, jax.Array | np.ndarray | np.generic | float | int)
    return numeric and not jnp.iscomplexobj(value)


def _scalar(value: Any, dtype: Any) -> Array:
    if not _is_real(value) or np.size(value) != 1:
        raise TypeError(
            f"the objective must return one real number, but returned {describe_return(value)}"
        )
    return jnp.asarray(value, dtype).reshape(())


def _vector(values: Any, dtype: Any) -> Array:
    leaves = jax.tree.leaves(values)
    if not leaves or not all(map(_is_real, leaves)):
        raise TypeError(
            f"a constraint must return real numbers, but returned {describe_return(values)}"
        )
    return jnp.concatenate([jnp.asarray(leaf, dtype).ravel() for leaf in leaves])
