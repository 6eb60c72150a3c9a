"""A traced function that compares by what it computes, with its constants kept apart."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxde.numerics.hints import already_portable, fence, flush_bits
from jaxde.numerics.indices import require_indices_inside
from jaxde.numerics.interpreter import inner_jaxprs, interpret, own_copy, require_covered

T = TypeVar("T")


class Program:
    """The key of compiled code. A function's identity would go stale when a global is rebound."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self._text = "\n".join(_describe(jaxpr))

    @classmethod
    def flatten(cls, traced: Any, constants: Sequence[Any] = ()) -> tuple["Program", list[Any]]:
        """The program of a closed jaxpr, and copies of the constants found inside it.

        It takes those copies, then `constants` in place of the jaxpr's own, then its inputs.
        """

        def inlined(own: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
            return interpret(traced, inputs, rules={}, constants=own or None)

        flat = jax.make_jaxpr(inlined)(list(map(jax.typeof, constants)), list(traced.in_avals))
        pairs = zip(flat.consts, flat.jaxpr.constvars, strict=True)
        return cls(flat.jaxpr), [own_copy(value, variable.aval) for value, variable in pairs]

    def run(self, inputs: Sequence[Any], *, portable: bool) -> list[Any]:
        """For a portable run, the inputs must be `flushed`."""
        if portable:
            return _run_portably(inputs, program=self)
        split = len(self.jaxpr.constvars)
        return interpret(self.jaxpr, inputs[split:], rules={}, constants=inputs[:split])

    @property
    def digest(self) -> str:
        """Equal in another process."""
        return hashlib.sha256(without_addresses(self._text).encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._text == other._text


def without_addresses(text: str) -> str:
    """The `repr` of a function holds its address, which differs between processes."""
    return re.sub(r" at 0x\w+", "", text)


def _describe(jaxpr: Any) -> Iterator[str]:
    """Unlike `str(jaxpr)`, this abbreviates no number."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    numbers: dict[int, int] = {}

    def names(atoms: Sequence[Any]) -> str:
        return " ".join(
            f"{np.asarray(atom.val).tobytes().hex()}:{atom.aval}"
            if isinstance(atom, Literal)
            else f"v{numbers.setdefault(id(atom), len(numbers))}:{atom.aval}"
            for atom in atoms
        )

    yield f"in {names(jaxpr.constvars)}; {names(jaxpr.invars)}"
    for equation in jaxpr.eqns:
        yield f"{names(equation.outvars)} = {equation.primitive.name} {names(equation.invars)}"
        for key, value in sorted(equation.params.items()):
            inner = list(inner_jaxprs(value))
            for part in inner:
                yield from _describe(part)
            if not inner and "sharding" not in key:
                yield f"{key}={value!r}"
    yield f"out {names(jaxpr.outvars)}"


def _on_floats(apply: Callable[[Any], Any], tree: T) -> T:
    return jax.tree.map(
        lambda leaf: apply(leaf) if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating) else leaf,
        tree,
    )


def flushed(tree: T) -> T:
    """With zeros in place of subnormals."""
    return _on_floats(flush_bits, tree)


@functools.partial(already_portable, static=["program"])
def _run_portably(inputs: Sequence[Any], program: Program) -> list[Any]:
    split = len(program.jaxpr.constvars)
    results = interpret(program.jaxpr, inputs[split:], constants=inputs[:split])
    return _on_floats(fence, flushed(results))  # XLA keeps subnormals when it folds constants


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | bool | int | float | complex)


def numeric_part(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """The leaves that JAX can trace, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(numbers: Sequence[Any]) -> Any:
        rest = iter(numbers)
        return jax.tree.unflatten(structure, [next(rest) if is_numeric(a) else a for a in leaves])

    return [leaf for leaf in leaves if is_numeric(leaf)], rebuild


def lift(fun: Callable[..., Any], *args: Any) -> tuple[Any, list[Any], Any]:
    """Traces `fun(*args)` afresh: its jaxpr, its constants and inputs, its result's shape."""
    leaves, rebuild = numeric_part(args)
    traced, shape = jax.make_jaxpr(lambda *flat: fun(*rebuild(flat)), return_shape=True)(*leaves)
    return traced, [*traced.consts, *leaves], shape


def as_function(traced: Any) -> Callable[..., list[Any]]:
    """A closed jaxpr as a function of its constants and inputs, custom derivatives included."""
    split = len(traced.consts)
    return lambda *flat: jax.core.eval_jaxpr(traced.jaxpr, flat[:split], *flat[split:])


def portable(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, rewritten so that it gives the same bits on every processor and at any batch size.

    It works under `jit`, `vmap` and `grad`; the gradient of a scalar function is portable too.
    Calling it raises `ValueError` if `fun` uses a primitive that has no portable form.
    """

    @functools.wraps(fun, updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        traced, inputs, shape = lift(lambda a, k: fun(*a, **k), args, kwargs)
        require_covered(traced, getattr(fun, "__name__", "the function"))
        require_indices_inside(traced)
        return jax.tree.unflatten(jax.tree.structure(shape), _differentiable(traced)(*inputs))

    return wrapper


def _differentiable(traced: Any) -> Callable[..., list[Any]]:
    """The rewrite, with the original's derivatives: those of a polynomial would be less exact."""
    program, hoisted = Program.flatten(traced, traced.consts)
    original = as_function(traced)
    results = traced.out_avals
    is_scalar = len(results) == 1 and results[0].shape == () and results[0].dtype.kind == "f"

    @jax.custom_jvp
    def call(*inputs: Any) -> list[Any]:
        return program.run(flushed([*hoisted, *inputs]), portable=True)

    def derivative(inputs: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, zero)]

        def partial(varied: Sequence[Any], fixed: Sequence[Any]) -> list[Any]:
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
