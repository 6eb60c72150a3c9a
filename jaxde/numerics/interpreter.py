"""Walks a jaxpr, into calls and control flow, and applies the rules to it."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.typing import ArrayLike, DTypeLike

from jaxde.aliases import PyTree
from jaxde.numerics import callbacks
from jaxde.numerics.coverage import COMPLEX_TYPES, REAL_TYPES, require_covered, rule_for
from jaxde.numerics.failures import raises_for_equinox, with_advice
from jaxde.numerics.forms import in_searches
from jaxde.numerics.gathering import Values
from jaxde.numerics.jaxprs import (
    CALLS,
    AnyJaxpr,
    Atom,
    floats_in,
    is_already_portable,
    opened,
    scan_groups,
)
from jaxde.numerics.junctions import Junctions
from jaxde.numerics.rules import Formula, Rule
from jaxde.numerics.spreading import CostlyValues
from jaxde.numerics.words import Pools, words_p

# `solve` and `slogdet` of one matrix share its factors. XLA would not notice that in our loops.
_FACTORISATIONS = {"cholesky", "lu"}


class Depth(enum.IntEnum):
    """How far the interpreter goes. Each depth includes those before it."""

    INLINE = 0  # calls
    RUN = 1  # callbacks, which get 32-bit words
    UNFOLD = 2  # primitives that only wrap other JAX code
    SEARCH = 3  # the rewrite, as a search's own arithmetic gets it
    REWRITE = 4  # with JAX's signs of zeros


def own_copy(value: Any, aval: Any) -> Any:
    """A fresh copy of a NumPy or Python constant, in the dtype of `aval`. Other values are kept.

    JAX ties a NumPy constant that it has traced to one precision, for as long as anything refers to
    it. Holding only a copy leaves the original free to be traced in the other precision.
    """
    is_numpy = isinstance(value, np.ndarray | np.generic | float | int | complex)
    return np.array(value, aval.dtype) if is_numpy else value


def _without_subnormals(value: ArrayLike) -> ArrayLike:
    """Zeroes a constant's subnormals, as a running kernel does. XLA's folding would keep them."""
    if not isinstance(value, np.ndarray) or value.dtype.name not in REAL_TYPES | COMPLEX_TYPES:
        return value
    if value.dtype.kind == "c":
        parts = np.stack([value.real, value.imag], -1)
        return np.asarray(_without_subnormals(parts)).view(value.dtype)[..., 0]
    is_subnormal = abs(value) < np.finfo(value.dtype).tiny
    return np.where(is_subnormal, np.copysign(0, value), value)


def interpret(
    jaxpr: AnyJaxpr,
    inputs: Sequence[ArrayLike],
    depth: Depth = Depth.REWRITE,
    constants: Sequence[ArrayLike] | None = None,
    branches: bool = False,
) -> list[Any]:
    """Evaluates a jaxpr with calls inlined. Primitives that have no rule run as they are.

    `constants`, if given, take the place of those that a closed jaxpr holds. With `branches`, the
    values at its `Junctions` are stored.
    """
    if constants is None:
        pairs = zip(getattr(jaxpr, "consts", ()), opened(jaxpr).constvars, strict=True)
        constants = [own_copy(value, variable.aval) for value, variable in pairs]
    jaxpr = opened(jaxpr)
    clean = _without_subnormals if depth >= Depth.SEARCH else lambda value: value
    variables, pools = [*jaxpr.constvars, *jaxpr.invars], Pools(jaxpr.eqns)
    values = Values(dict(zip(variables, map(clean, [*constants, *inputs]), strict=True)))
    groups = values.groups(jaxpr.eqns) if depth is Depth.REWRITE else zip(jaxpr.eqns)

    sources: dict[int, int] = {}
    factors: dict[object, Any] = {}
    costly, junctions = CostlyValues(values), Junctions(jaxpr) if branches else None

    def read(atom: Atom) -> Any:
        return clean(own_copy(atom.val, atom.aval)) if isinstance(atom, Literal) else values[atom]

    for group in groups:
        equation = group[0]
        if len(group) > 1:
            values.put(group, apply(equation, values.operands(group, read), depth))
            continue
        if depth >= Depth.SEARCH:
            costly.before(equation)
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive is words_p:
            results: Any = pools.take(equation, *operands)
        elif equation.primitive.name in _FACTORISATIONS and depth >= Depth.SEARCH:
            key = equation.primitive, sources.get(id(equation.invars[0]), id(equation.invars[0]))
            if key not in factors:
                factors[key] = apply(equation, operands, depth)
            results = factors[key]
        else:
            results = apply(equation, operands, depth)
        if equation.primitive.name == "stop_gradient":
            sources[id(equation.outvars[0])] = id(equation.invars[0])
        if not equation.primitive.multiple_results:
            results = [results]
        if junctions and results:
            results = junctions.after(equation, results)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(equation: JaxprEqn, inputs: list[Array], depth: Depth) -> Any:
    """The result of one equation, or the list of its results."""
    name, params = equation.primitive.name, equation.params

    def function(jaxpr: AnyJaxpr, *fixed: ArrayLike) -> Callable[..., list[Array]]:
        return lambda *rest: interpret(jaxpr, [*fixed, *rest], depth)

    rule = rule_for(equation) if depth >= Depth.UNFOLD else None
    if rule is not None and rule.unfold is not None:
        unfolded = jax.make_jaxpr(functools.partial(rule.unfold, equation))(inputs)
        results = interpret(unfolded, inputs, depth)
        return results if equation.primitive.multiple_results else results[0]
    if name in CALLS and not is_already_portable(equation):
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
    if name == "pure_callback" and raises_for_equinox(equation):
        params = with_advice(params)
    elif name in callbacks.NAMES and depth >= Depth.RUN:
        return callbacks.in_words(equation, inputs)
    form = _form(equation, rule, depth) if rule is not None and depth >= Depth.SEARCH else None
    if isinstance(form, Formula):
        inner = depth if form.minds_zeros else Depth.SEARCH
        return rewritten(functools.partial(form.fun, **params), strict=False, depth=inner)(*inputs)
    return (form or equation.primitive.bind)(*inputs, **params)


def _form(equation: JaxprEqn, rule: Rule, depth: Depth) -> Any:
    """The form or formula that an equation takes, or None if it is exact as it is."""
    floats = floats_in(equation)
    if not floats and rule.is_exact_on_integers:
        return None
    if equation.params.get("out_dtype") is not None:
        return Formula(functools.partial(_converted_first, equation.primitive))
    if floats & COMPLEX_TYPES:
        return rule.complex
    own = in_searches.FORMS if depth is Depth.SEARCH else {}
    return own.get(equation.primitive.name, rule.real)


def _converted_first(
    primitive: Primitive, *operands: Array, out_dtype: DTypeLike, **params: Any
) -> Array:
    converted = (lax.convert_element_type(x, out_dtype) for x in operands)
    return primitive.bind(*converted, out_dtype=None, **params)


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


def _scan(equation: JaxprEqn, inputs: list[Array], body: Callable[..., list[Array]]) -> list[Array]:
    (end, carried), params = scan_groups(equation), equation.params

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*inputs[: end - carried], *carry, *row)
        return results[:carried], results[carried:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, inputs[end - carried : end], inputs[end:], **options)
    return [*carry, *stacked]


def rewritten(
    fun: Callable[..., Any],
    strict: bool = True,
    branches: bool = False,
    depth: Depth = Depth.SEARCH,
) -> Callable[..., Any]:
    """`fun` with the rules applied. This is a light form of `portable`, for jaxde's own code.

    The arguments must be positional pytrees of arrays. With `strict`, a primitive that is not
    covered raises `ValueError`. Without it, such a primitive runs as it is. `branches` is for long
    bookkeeping with many outputs.
    """

    @functools.wraps(fun)
    def wrapper(*args: PyTree) -> PyTree:
        jaxpr, shape = jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)
        if strict:
            require_covered(jaxpr, fun.__name__)
        results = interpret(jaxpr, jax.tree.leaves(args), depth, branches=branches)
        return jax.tree.unflatten(jax.tree.structure(shape), map(jnp.asarray, results))

    return wrapper
