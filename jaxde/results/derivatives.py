"""Derivatives of the optimum: the envelope theorem for f, the implicit function theorem for x."""

import contextlib
import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.aliases import AnyArray, PyTree
from jaxde.inputs.space.space import Space

Function = Callable[[Array, Sequence[AnyArray]], Array]  # of x and the inputs
_Pair = tuple[Array, Array]  # a minimiser and its value, or their tangents

_NEWTON_STEPS = 5
_NEAR = {"float64": 1e-3, "float32": 5e-3}  # as a share of the box's width
_NEGLIGIBLE_GAIN = 1e-6
_CONTRACTION = 0.9  # Newton's steps shrink by 1 - 1/(p - 1) toward the minimum of x^p


class _Mode(enum.Enum):
    """How the objective's second derivatives are taken."""

    REVERSE = enum.auto()
    FORWARD = enum.auto()
    DIFFERENCES = enum.auto()  # of gradients in reverse mode


def _differences(fun: Callable[[Array], PyTree], x: Array, space: Space) -> PyTree:
    """The derivatives of `fun` along each variable, on a new first axis. It stays in the box."""
    step = float(jnp.finfo(x.dtype).eps) ** 0.25 * jnp.maximum(abs(x), space.widths / 100)
    below, above = (jnp.clip(x + side * step, space.low, space.high) for side in (-1, 1))
    moves = jnp.eye(len(x), dtype=bool)
    ends = jax.vmap(jax.vmap(fun))(jnp.where(moves, jnp.stack([below, above])[:, None], x))
    spans = jnp.where(above > below, above - below, 1)
    return jax.tree.map(lambda pair: ((pair[1] - pair[0]).T / spans).T, ends)


class _Optimum(NamedTuple):
    x: Array
    at_low: Array
    at_high: Array
    free: Array
    step: Array  # the Newton step that led here
    shrinks: Array  # whether that step was clearly shorter than the one before
    regular: Array  # whether the Hessian of the free variables is positive definite
    diagonal: Array  # of the Hessian
    drift: Array  # the largest relative change of that diagonal over the step


def _restricted(hessian: Array, free: Array) -> tuple[Array, Array]:
    """The free variables' Hessian, scaled to a unit diagonal, and the scale that does so."""
    curvature = abs(jnp.diagonal(hessian))
    scale = jnp.where(free & (curvature > 0), lax.rsqrt(jnp.where(curvature > 0, curvature, 1)), 1)
    identity = jnp.eye(len(free), dtype=hessian.dtype)
    return jnp.where(free[:, None] & free, hessian * scale[:, None] * scale, identity), scale


def _refine(
    derivatives: Callable[[Array], tuple[Array, Array]], x: Array, space: Space
) -> _Optimum:
    """Projected Newton steps to the optimum that the search came near."""
    low, high, width = space.low, space.high, space.widths
    integer = jnp.zeros(space.dim, bool) if space.integer is None else space.integer
    near, floor = _NEAR[x.dtype.name] * (high - low), float(jnp.finfo(x.dtype).eps) ** 0.75

    def newton(last: _Optimum, _: None) -> tuple[_Optimum, None]:
        x = last.x
        g, hessian = derivatives(x)
        diagonal = jnp.diagonal(hessian)
        room = jnp.where(g > 0, x - low, high - x)
        pressed = (g != 0) & (room <= near) & ~(room * diagonal > abs(g))
        on_bound = (pressed | (low == high)) & ~integer
        at_low, at_high, free = on_bound & (g >= 0), on_bound & ~(g >= 0), ~on_bound & ~integer
        matrix, scale = _restricted(hessian, free)
        values, vectors = jnp.linalg.eigh(matrix)
        along = vectors.T @ jnp.where(free, g * scale, 0) / jnp.maximum(abs(values), floor)
        step = jnp.where(free, -scale * (vectors @ along), 0)
        step = jnp.where(free & (diagonal == 0) & (g != 0), -jnp.sign(g) * (high - low), step)
        x = jnp.where(at_low, low, jnp.where(at_high, high, jnp.clip(x + step, low, high)))
        drift = jnp.where(free, abs(last.diagonal / diagonal - 1), 0).max()
        shrinks = abs(step / width).max() < _CONTRACTION * abs(last.step / width).max()
        regular = values[0] > floor
        return _Optimum(x, at_low, at_high, free, step, shrinks, regular, diagonal, drift), None

    none = jnp.zeros(x.shape, bool)
    start = _Optimum(x, none, none, none, x, none[0], none[0], x, x[0])
    return lax.scan(newton, start, length=_NEWTON_STEPS)[0]


def with_derivatives(
    fun: Function,
    inputs: Sequence[AnyArray],
    space: Space,
    found: _Pair,
    refusal: str | None,
) -> _Pair:
    """Returns `found`, a minimiser and its value, with derivatives in `inputs` and the box.

    If `refusal` is given, differentiating raises `NotImplementedError` with that text.
    """

    @jax.custom_jvp
    def optimum(inputs: Sequence[AnyArray], space: Space, found: _Pair) -> _Pair:
        return found

    def derivative(primals: PyTree, tangents: PyTree) -> tuple[_Pair, _Pair]:
        if refusal:
            raise NotImplementedError(refusal)
        (inputs, space, _), found = primals, optimum(*primals)
        d_inputs, d_box = tangents[0], (tangents[1].low, tangents[1].high)
        rule = functools.partial(_tangents, fun, inputs, space, found, d_inputs, d_box)
        for mode in (_Mode.REVERSE, _Mode.FORWARD):
            # JAX has no reverse mode for a while loop, and no forward mode for a custom VJP.
            with contextlib.suppress(ValueError, TypeError):
                return found, rule(mode)
        return found, rule(_Mode.DIFFERENCES)

    optimum.defjvp(derivative, symbolic_zeros=True)
    return optimum(inputs, space, found)


def _trust(
    fun: Callable[[Array], Array], x: Array, best: _Optimum, width: Array
) -> tuple[Array, Array]:
    """Whether `best` is a stationary point that `x` came near, and whether it is a regular one."""
    near, eps = _NEAR[x.dtype.name] * width, float(jnp.finfo(x.dtype).eps)
    value, size = fun(x), abs(x) + width
    gain = value - fun(best.x)
    magnitude = abs(value) + jnp.where(best.free, abs(best.diagonal) * size**2, 0).sum()
    close = (abs(best.x - x) <= near).all() | (abs(gain) <= _NEGLIGIBLE_GAIN)
    no_worse = jnp.isfinite(gain) & (gain >= -_NEGLIGIBLE_GAIN - 100 * eps * magnitude)
    # Across a kink, Newton's steps bounce. Where the curvature vanishes, they shrink slowly.
    settled, is_curved = (abs(best.step) <= eps**0.5 * size).all(), best.drift < 0.1
    converges = (abs(best.step) <= near).all() & (settled | (best.shrinks & ~is_curved))
    stationary = close & no_worse & converges
    return stationary, stationary & best.regular & is_curved


def _tangents(
    fun: Function,
    inputs: Sequence[AnyArray],
    space: Space,
    found: _Pair,
    d_inputs: Sequence[Array],
    d_box: Sequence[Array],
    mode: _Mode,
) -> _Pair:
    """The tangents of the minimiser and of its value, with NaN where they cannot be trusted."""
    zero = jax.custom_derivatives.SymbolicZero
    x, frozen, space = lax.stop_gradient((found[0], inputs, space))
    jacobian: Callable[..., Function] = jax.jacfwd if mode is _Mode.FORWARD else jax.jacrev
    gradient = jacobian(fun)

    def hessian(y: Array, inputs: Sequence[AnyArray]) -> Array:
        if mode is not _Mode.DIFFERENCES:
            return jacobian(gradient)(y, inputs)
        rows = _differences(lambda y: gradient(y, inputs), y, space)
        return (rows + rows.T) / 2

    best = _refine(lambda y: (gradient(y, frozen), hessian(y, frozen)), x, space)
    stationary, regular = _trust(lambda y: fun(y, frozen), x, best, space.high - space.low)

    # This has the refined value but the derivative of the found point, which higher orders need.
    x = found[0] + (best.x - x)
    moving = [i for i, tangent in enumerate(d_inputs) if not isinstance(tangent, zero)]
    d_low, d_high = (jnp.zeros_like(x) if isinstance(t, zero) else t for t in d_box)
    with_bounds = jnp.where(best.at_low, d_low, jnp.where(best.at_high, d_high, 0))
    box_moves = not all(isinstance(tangent, zero) for tangent in d_box)

    def change(function: Function) -> Array:
        """The derivative along the inputs and the active bounds, with the free variables fixed."""

        def partial(function: Function, y: Array, varied: Sequence[AnyArray]) -> Array:
            replaced = dict(zip(moving, varied, strict=True))
            return function(y, [replaced.get(i, value) for i, value in enumerate(inputs)])

        def moved(y: Array, varied: Sequence[AnyArray]) -> Array:
            return partial(function, y if box_moves else x, varied)

        at, along = [inputs[i] for i in moving], [d_inputs[i] for i in moving]
        if mode is _Mode.REVERSE:
            return jax.jvp(moved, (x, at), (with_bounds, along))[1]
        # Reverse mode cannot transpose this function's JVP, but it can a product with Jacobians.
        slopes = jax.grad(functools.partial(partial, fun), (0, 1))
        if mode is _Mode.FORWARD:
            jacobians = jax.jacfwd(moved, (0, 1))(x, at)
        else:
            jacobians = (
                slopes(x, at)
                if function is fun
                else _differences(lambda y: slopes(y, at), x, space)
            )
        blocks = jax.tree.leaves(jacobians)
        pairs = zip(blocks, [with_bounds, *along], strict=True)
        return jnp.sum(jnp.stack([jnp.tensordot(block, t, t.ndim) for block, t in pairs]), 0)

    matrix, scale = _restricted(hessian(x, inputs), best.free)
    inverse = jnp.linalg.inv(jnp.where(regular, matrix, jnp.eye(len(x), dtype=x.dtype)))
    d_free = -scale * (inverse @ (scale * jnp.where(best.free, change(gradient), 0)))
    dx = jnp.where(best.free, d_free, with_bounds)
    known = jnp.where(best.free, regular, stationary)
    return _or_nan(known, dx), _or_nan(stationary, change(fun))


def _or_nan(valid: Array, tangent: Array) -> Array:
    """`tangent` where it is `valid`, else NaN. It multiplies, so that the result stays linear."""
    return tangent * jnp.where(valid, 1, jnp.nan).astype(tangent.dtype)
