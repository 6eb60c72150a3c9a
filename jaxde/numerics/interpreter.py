"""Walks a jaxpr, into calls and control flow, and applies a table of rules to it."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from jaxde.aliases import PyTree
from jaxde.numerics.hints import PORTABLE_MARK
from jaxde.numerics.rules import RULES, Rule
from jaxde.numerics.words import Pools, words_p

AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr
Atom: TypeAlias = Var | Literal  # an operand of an equation

_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
_COVERED_TYPES = {"float32", "float64"}
_CONTROL = {"cond", "scan", "while"}


def _float_types(equation: JaxprEqn) -> set[str]:
    dtypes = (getattr(v.aval, "dtype", bool) for v in (*equation.invars, *equation.outvars))
    return {str(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)}


def is_already_portable(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(PORTABLE_MARK)


def own_copy(value: Any, aval: Any) -> Any:
    """A fresh copy of a NumPy or Python constant, in the dtype of `aval`. Other values are kept.

    JAX ties a NumPy constant that it has traced to one precision, for as long as anything refers to
    it. Holding only a copy leaves the original free to be traced in the other precision.
    """
    is_numpy = isinstance(value, np.ndarray | np.generic | float | int | complex)
    return np.array(value, aval.dtype) if is_numpy else value


def _without_subnormals(value: ArrayLike) -> ArrayLike:
    """Zeroes a constant's subnormals, as a running kernel does. XLA's folding would keep them."""
    if not isinstance(value, np.ndarray) or value.dtype.name not in _COVERED_TYPES:
        return value
    is_subnormal = abs(value) < np.finfo(value.dtype).tiny
    return np.where(is_subnormal, np.copysign(0, value), value)


def interpret(
    jaxpr: AnyJaxpr,
    inputs: Sequence[ArrayLike],
    rules: Mapping[str, Rule | None] = RULES,
    constants: Sequence[ArrayLike] | None = None,
) -> list[Any]:
    """Evaluates a jaxpr with calls inlined. Primitives that have no rule run as they are.

    `constants`, if given, take the place of those that a closed jaxpr holds.
    """
    if constants is None:
        pairs = zip(getattr(jaxpr, "consts", ()), _open(jaxpr).constvars, strict=True)
        constants = [own_copy(value, variable.aval) for value, variable in pairs]
    jaxpr = _open(jaxpr)
    clean = _without_subnormals if rules else lambda value: value
    variables, pools = [*jaxpr.constvars, *jaxpr.invars], Pools(jaxpr.eqns)
    values = dict(zip(variables, map(clean, [*constants, *inputs]), strict=True))

    def read(atom: Atom) -> Any:
        return clean(own_copy(atom.val, atom.aval)) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive is words_p:
            results: Any = pools.take(equation, *operands)
        else:
            results = _apply(equation, operands, rules)
        if not equation.primitive.multiple_results:
            results = [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _open(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _apply(equation: JaxprEqn, inputs: list[Array], rules: Mapping[str, Rule | None]) -> Any:
    name, params = equation.primitive.name, equation.params

    def function(jaxpr: AnyJaxpr, *fixed: ArrayLike) -> Callable[..., list[Array]]:
        return lambda *rest: interpret(jaxpr, [*fixed, *rest], rules)

    if name in _CALLS and not is_already_portable(equation):
        return function(params.get("call_jaxpr") or params["jaxpr"])(*inputs)
    if name == "cond" and not params.get("branches_platforms"):
        return lax.switch(inputs[0], [function(b) for b in params["branches"]], *inputs[1:])
    if name == "cond":
        branches = [function(branch) for branch in params["branches"]]
        platforms = zip(params["branches_platforms"], branches, strict=True)
        by_name = {p: branch for group, branch in platforms for p in group or ["default"]}
        return lax.platform_dependent(*inputs[1:], **by_name)
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test = function(params["cond_jaxpr"], *inputs[:first])
        body = function(params["body_jaxpr"], *inputs[first:second])
        is_batched = bool(params["cond_jaxpr"].out_avals[0].shape)
        loop = _batched_while_loop if is_batched else lax.while_loop
        return loop(lambda c: test(*c)[0], lambda c: body(*c), inputs[second:])
    if name == "scan":
        return _scan(equation, inputs, function(params["jaxpr"]))
    rule = rules.get(name)
    if rule is not None and _needs_rule(equation):
        return rule(*inputs, **params)
    return equation.primitive.bind(*inputs, **params)


def _needs_rule(equation: JaxprEqn) -> bool:
    floats = _float_types(equation)
    return bool(floats) and floats <= _COVERED_TYPES and not _applies_a_function(equation)


def _applies_a_function(equation: JaxprEqn) -> bool:
    """Whether this is `x.at[i].apply(f)`, which uses the same primitive as `x.at[i].set(v)`."""
    return equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None


def _batched_while_loop(
    test: Callable[[list[Array]], Array],
    body: Callable[[list[Array]], list[Array]],
    start: list[Array],
) -> list[Array]:
    """A while loop that has been through `vmap`. Each row is updated until its own test fails."""

    def step(carry: list[Array]) -> list[Array]:
        going = test(carry)
        return [
            lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old)
            for new, old in zip(body(carry), carry, strict=True)
        ]

    return lax.while_loop(lambda carry: test(carry).any(), step, start)


def _scan_groups(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are not scanned over, and how many of those are carried."""
    # Versions of JAX store this grouping differently, so it is read from the ranks instead. An
    # operand that is scanned over has one axis fewer inside the body.
    inner = _open(equation.params["jaxpr"])

    def unscanned(outer: Sequence[Any], own: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, own, strict=True))

    return unscanned(equation.invars, inner.invars), unscanned(equation.outvars, inner.outvars)


def _scan(equation: JaxprEqn, inputs: list[Array], body: Callable[..., list[Array]]) -> list[Array]:
    (end, carried), params = _scan_groups(equation), equation.params

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*inputs[: end - carried], *carry, *row)
        return results[:carried], results[carried:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, inputs[end - carried : end], inputs[end:], **options)
    return [*carry, *stacked]


def inner_jaxprs(value: object) -> Iterator[AnyJaxpr]:
    """The jaxprs in an equation's parameter, which may be a tuple or list of them."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from inner_jaxprs(item)


def bodies(equation: JaxprEqn) -> list[tuple[AnyJaxpr, list[int | None]]]:
    """The jaxprs inside a call or a control-flow equation, and where their inputs come from.

    Each jaxpr comes with a list that gives, for each of its inputs, the index of the equation's
    operand. The entry is None for an input that changes from one pass of a loop to the next.
    """
    name, params = equation.primitive.name, equation.params
    places: list[Any] = list(range(len(equation.invars)))
    if name in _CALLS:
        return [(params.get("call_jaxpr") or params["jaxpr"], places)]
    if name == "cond":
        return [(branch, places[1:]) for branch in params["branches"]]
    if name == "scan":
        end, carried = _scan_groups(equation)
        return [(params["jaxpr"], [k if k < end - carried else None for k in places])]
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = [None] * (len(places) - second)
        test, body = places[:first] + carry, places[first:second] + carry
        return [(params["cond_jaxpr"], test), (params["body_jaxpr"], body)]
    return []


def equations(jaxpr: AnyJaxpr, into_portable: bool = False) -> Iterator[JaxprEqn]:
    """Every equation, at any depth. `already_portable` calls are skipped unless `into_portable`."""
    for equation in _open(jaxpr).eqns:
        if into_portable or not is_already_portable(equation):
            yield equation
            for body, _ in bodies(equation):
                yield from equations(body, into_portable)


def constants(jaxpr: AnyJaxpr, into_portable: bool = False) -> Iterator[Any]:
    """The arrays and literals of a jaxpr, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    for equation in equations(jaxpr, into_portable):
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_jaxprs(list(equation.params.values())):
            yield from getattr(inner, "consts", ())


def uncovered(jaxpr: AnyJaxpr) -> list[str]:
    """The names of the primitives whose bits may depend on the processor."""
    names = set()
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if name not in RULES and name not in _CALLS | _CONTROL:
            names.add(name)
        elif others := _float_types(equation) - _COVERED_TYPES:
            names.add(f"{name} in {min(others)}")
        elif _applies_a_function(equation):
            names.add("at[...].apply")
        elif name == "cond" and equation.params.get("branches_platforms"):
            names.add("platform_dependent")
    return sorted(names)


def largest_matrix_product(jaxpr: AnyJaxpr) -> int:
    """The multiplications in the largest matrix product. The rewrite slows those products most."""

    def multiplications(equation: Any) -> int:
        left, result = (v.aval for v in (equation.invars[0], equation.outvars[0]))
        summed = equation.params["dimension_numbers"][0][0]
        size = math.prod(result.shape)
        terms = math.prod(left.shape[axis] for axis in summed)
        return size * terms if size > 1 else 0  # a dot product is only a sum

    dots = (e for e in equations(jaxpr) if e.primitive.name == "dot_general")
    return max(map(multiplications, dots), default=0)


def largest_array(jaxpr: AnyJaxpr) -> int:
    """The number of elements in the largest result of a top-level equation."""
    results = (variable.aval for equation in _open(jaxpr).eqns for variable in equation.outvars)
    return max((math.prod(getattr(aval, "shape", ())) for aval in results), default=1)


def rewritten(fun: Callable[..., Any], strict: bool = True) -> Callable[..., Any]:
    """`fun` with the rules applied. This is a light form of `portable`, for jaxde's own code.

    The arguments must be positional pytrees of arrays. With `strict`, a primitive that is not
    covered raises `ValueError`. Without it, such a primitive runs as it is.
    """

    @functools.wraps(fun)
    def wrapper(*args: PyTree) -> PyTree:
        jaxpr, shape = jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)
        if strict:
            require_covered(jaxpr, fun.__name__)
        results = interpret(jaxpr, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shape), map(jnp.asarray, results))

    return wrapper


def require_covered(jaxpr: AnyJaxpr, what: str) -> None:
    if names := uncovered(jaxpr):
        raise ValueError(
            f"{what} cannot be made portable: it uses "
            f"{', '.join(names)}, whose last bits may depend on the processor"
        )
