"""`portable`, and `Program`: a traced function that is compared by what it computes."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.typing import ArrayLike

from jaxde.aliases import PyTree
from jaxde.numerics import invariants
from jaxde.numerics.coverage import require_covered, why_not_portable
from jaxde.numerics.description import Description
from jaxde.numerics.hints import already_portable, flush_bits, one_nan
from jaxde.numerics.indices import require_indices_inside
from jaxde.numerics.interpreter import Depth, interpret, own_copy
from jaxde.numerics.jaxprs import equations
from jaxde.numerics.order import in_order, order_of

T = TypeVar("T")


class Program:
    """A jaxpr without its constants. Two programs are equal if they compute the same thing.

    Compiled code is cached under a program. The Python function would be a bad key, because it
    stays the same object when a global that it reads is rebound.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.description = Description(jaxpr)

    @classmethod
    def flatten(
        cls, traced: ClosedJaxpr, constants: Sequence[ArrayLike] = (), portable: bool = False
    ) -> tuple["Program", list[Any]]:
        """The program of a closed jaxpr, and copies of the constants found inside it.

        Calls are inlined. The program's inputs are those copies, then `constants` if they are given
        to replace the jaxpr's own, and then the jaxpr's inputs. For a `portable` program,
        primitives that only wrap other JAX code are inlined too.
        """
        depth = Depth.UNFOLD if portable else Depth.INLINE

        def inlined(own: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
            return interpret(traced, inputs, depth, constants=own or None)

        flat = jax.make_jaxpr(inlined)(list(map(jax.typeof, constants)), list(traced.in_avals))
        pairs = zip(flat.consts, flat.jaxpr.constvars, strict=True)
        return cls(flat.jaxpr), [own_copy(value, variable.aval) for value, variable in pairs]

    def run(self, inputs: Sequence[ArrayLike], *, portable: bool) -> list[Array]:
        """Evaluates the program. For a portable run, the inputs must have been `flushed`."""
        if portable:
            return _run_portably(inputs, program=self)
        split = len(self.jaxpr.constvars)
        return interpret(self.jaxpr, inputs[split:], Depth.RUN, constants=inputs[:split])

    def invariants(self, others: Sequence[ArrayLike], varying: tuple[int, ...]) -> list[Array]:
        """The costly values that need none of the `varying` inputs, given the other ones."""
        if not _split(self, varying)[0].outvars:
            return []
        return _run_part(others, program=self, varying=varying, part=0)

    def run_given(
        self, known: Sequence[Array], inputs: Sequence[ArrayLike], varying: tuple[int, ...]
    ) -> list[Array]:
        """What a portable `run` gives, without computing the invariants again."""
        results = _run_part([*inputs, *known], program=self, varying=varying, part=1)
        return _cleaned(results)

    @functools.cached_property
    def largest_array(self) -> int:
        """The number of elements in the largest array that it makes."""
        results = (v.aval for step in equations(self.jaxpr, True) for v in step.outvars)
        return max([1, *(math.prod(getattr(aval, "shape", ())) for aval in results)])

    def __hash__(self) -> int:
        return hash(self.description)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.description == other.description


def without_addresses(text: str) -> str:
    """Removes the addresses that a function's `repr` holds, since they differ between processes."""
    return re.sub(r" at 0x\w+", "", text)


def _on_floats(apply: Callable[[Array], Array], tree: T) -> T:
    def on_leaf(leaf: Array) -> Array:
        dtype = jax.typeof(leaf).dtype
        if jnp.issubdtype(dtype, jnp.complexfloating):
            return jax.lax.complex(apply(jnp.real(leaf)), apply(jnp.imag(leaf)))
        return apply(leaf) if jnp.issubdtype(dtype, jnp.floating) else leaf

    return jax.tree.map(on_leaf, tree)


def flushed(tree: T) -> T:
    """The tree with zeros in place of its subnormals."""
    return _on_floats(flush_bits, tree)


@functools.partial(already_portable, static=["program"])
def _run_portably(inputs: Sequence[Array], program: Program) -> list[Array]:
    split = len(program.jaxpr.constvars)
    return _cleaned(interpret(program.jaxpr, inputs[split:], constants=inputs[:split]))


def _cleaned(results: list[Array]) -> list[Array]:
    return _on_floats(one_nan, flushed(results))  # XLA keeps subnormals when it folds constants


@functools.lru_cache(64)
def _split(program: Program, varying: tuple[int, ...]) -> tuple[Any, Any]:
    return invariants.split(program.jaxpr, varying)


@functools.partial(already_portable, static=["program", "varying", "part"])
def _run_part(
    inputs: Sequence[Array], program: Program, varying: tuple[int, ...], part: int
) -> list[Array]:
    return interpret(_split(program, varying)[part], inputs)


def is_numeric(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | bool | int | float | complex)


def numeric_part(tree: T) -> tuple[list[Any], Callable[[Sequence[object]], T]]:
    """The leaves that JAX can trace, and a function that rebuilds the tree around new ones."""
    (leaves, structure), order = jax.tree.flatten(tree), order_of(tree)

    def rebuild(numbers: Sequence[object]) -> T:
        rest = iter(numbers)
        new = [next(rest) if is_numeric(leaf) else leaf for leaf in leaves]
        return in_order(jax.tree.unflatten(structure, new), order)

    return [leaf for leaf in leaves if is_numeric(leaf)], rebuild


def lift(fun: Callable[..., PyTree], *args: object) -> tuple[ClosedJaxpr, list[Any], PyTree]:
    """Traces `fun(*args)`, bypassing JAX's cache of traces.

    Returns the closed jaxpr, a list of its constants and then its inputs, and the result's shape.
    """
    leaves, rebuild = numeric_part(args)
    traced, shape = jax.make_jaxpr(lambda *flat: fun(*rebuild(flat)), return_shape=True)(*leaves)
    return traced, [*traced.consts, *leaves], shape


def as_function(traced: ClosedJaxpr) -> Callable[..., list[Array]]:
    """A closed jaxpr as a function of its constants and inputs, custom derivatives included."""
    split = len(traced.consts)
    return lambda *flat: jax.core.eval_jaxpr(traced.jaxpr, flat[:split], *flat[split:])


def evaluated(fun: Callable[..., T], *args: object, rewrite: bool = False) -> T:
    """`fun(*args)`, outside any search. A later call that traces alike compiles nothing.

    With `rewrite`, it has the portable bits if the rules cover it.
    """
    traced, inputs, shape = lift(fun, *args)
    is_portable = rewrite and not why_not_portable(traced, "it")
    program, hoisted = Program.flatten(traced, traced.consts, is_portable)
    variables = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
    inputs = [own_copy(value, v.aval) for value, v in zip(inputs, variables, strict=True)]
    return jax.tree.unflatten(
        jax.tree.structure(shape), _run(program, is_portable, hoisted + inputs)
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(program: Program, is_portable: bool, inputs: list[Array]) -> list[Array]:
    return program.run(flushed(inputs) if is_portable else inputs, portable=is_portable)


def portable(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, rewritten so that it gives the same bits on every processor and at any batch size.

    Each operation is rounded on its own, sums have a fixed order, functions such as exp and sin are
    jaxde's own, and subnormals count as zero. So the last bits can differ from those of `fun`.
    `minimize` and `solve` do this to the objective themselves. Use `portable` to get the same
    values outside a search: if `result.portable`, then `portable(fun)(result.x)` is `result.fun`
    for a single run, given the same precision.

    The new function works under `jit`, `vmap` and `grad`. If its only output is a scalar, its
    gradient is portable too. It traces `fun` on every call, so `jit` it if you call it often.

    Args:
        fun: a function in `jax.numpy`, in float32 or float64. Its arguments and its result may be
            pytrees. All numbers among the arguments are traced, Python's too. Eigensolvers,
            the SVD and the rarer special functions have no portable form; see `add_rule`.

    Returns:
        A function with the same arguments and results. Calling it raises `ValueError` if `fun`
        uses a primitive that has no portable form, and `IndexError` if a constant index is out of
        bounds.

    Example:
        >>> fun = jaxde.portable(lambda x: jnp.sum(jnp.exp(x)))
        >>> print(fun(jnp.zeros(3)))
        3.0
    """

    @functools.wraps(fun, updated=())
    def wrapper(*args: object, **kwargs: object) -> T:
        traced, inputs, shape = lift(lambda a, k: fun(*a, **k), args, kwargs)
        require_covered(traced, getattr(fun, "__name__", "the function"))
        require_indices_inside(traced)
        return jax.tree.unflatten(jax.tree.structure(shape), _differentiable(traced)(*inputs))

    return wrapper


def _differentiable(traced: ClosedJaxpr) -> Callable[..., list[Array]]:
    """The rewritten function, with the derivatives of the original one.

    The rewrite replaces functions such as exp by polynomials, whose derivatives are less accurate.
    """
    program, hoisted = Program.flatten(traced, traced.consts, portable=True)
    original = as_function(traced)
    results = traced.out_avals
    is_scalar = len(results) == 1 and results[0].shape == () and results[0].dtype.kind == "f"

    def value(*inputs: Array) -> list[Array]:
        return program.run(flushed([*hoisted, *inputs]), portable=True)

    if is_scalar and _bends_cotangents(traced):
        return _in_reverse_only(value, original)
    call = jax.custom_jvp(value)

    def derivative(
        inputs: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, zero)]

        def partial(varied: Sequence[Array], fixed: Sequence[Array]) -> list[Array]:
            replaced = dict(zip(moving, varied, strict=True))
            return original(*(replaced.get(i, value) for i, value in enumerate(fixed)))

        at, along = [inputs[i] for i in moving], [tangents[i] for i in moving]
        if is_scalar:
            try:
                gradient = portable(jax.grad(lambda *a: partial(*a)[0]))(at, inputs)
            except ValueError:  # a while loop, or a custom rule that is not covered
                pass
            else:
                change = sum(jnp.sum(g * t) for g, t in zip(gradient, along, strict=True))
                return call(*inputs), [jnp.asarray(change, results[0].dtype)]
        return call(*inputs), jax.jvp(lambda varied: partial(varied, inputs), [at], [along])[1]

    call.defjvp(derivative, symbolic_zeros=True)
    return call


def _bends_cotangents(traced: ClosedJaxpr) -> bool:
    """Whether a `custom_vjp` is not linear, as one that clips. No gradient can then be scaled."""
    if all(step.primitive.name != "custom_vjp_call" for step in equations(traced)):
        return False

    def there_and_back(*inputs: Array) -> object:
        (value,), pull = jax.vjp(as_function(traced), *inputs)
        back = jax.linear_transpose(lambda seed: _inexact(pull([seed])), value)
        return back(_inexact(inputs))

    try:
        jax.eval_shape(there_and_back, *traced.consts, *traced.in_avals)
    except ValueError:  # a while loop, which says nothing either way
        return False
    except (NotImplementedError, AssertionError, TypeError):
        return True
    return False


def _inexact(arrays: Sequence[Any]) -> list[Array]:
    return [a for a in arrays if jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)]


def _in_reverse_only(
    value: Callable[..., list[Array]], original: Callable[..., list[Array]]
) -> Callable[..., list[Array]]:
    def pulled(inputs: Sequence[Array], seeds: list[Array]) -> list[Array]:
        return _inexact(jax.vjp(original, *inputs)[1](seeds))

    def backward(inputs: Sequence[Array], seeds: list[Array]) -> tuple[Array | None, ...]:
        found = iter(portable(pulled)(inputs, seeds))
        return tuple(next(found) if _inexact([each]) else None for each in inputs)

    call = jax.custom_vjp(value)
    call.defvjp(lambda *inputs: (value(*inputs), inputs), backward)
    return call
