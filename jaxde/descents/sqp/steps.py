"""Sequential quadratic programming with damped BFGS updates (Powell 1978).

Without constraints it is BFGS inside a box. Steps and slopes are in widths of the box.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.descents.sqp import quadratic
from jaxde.descents.sqp.curvature import Dense, Limited
from jaxde.inputs.objectives.constraints import ON_AN_EQUALITY
from jaxde.inputs.space.space import Space
from jaxde.numerics.trees import choose

_LARGEST_DENSE = {False: 100, True: 250}  # variables, without and with constraints
_FIRST_STEP = 0.1  # along the steepest variable
_LEAST_CURVATURE, _REST = 0.2, 0.8  # Powell's damping keeps this share of the expected curvature
_MOST_SHRINKING, _MOST_GROWTH = 0.01, 1e3  # of H as a whole, in one update
_WEIGHT_MARGIN = 1.5  # over the multipliers, so that the merit falls along the step
# Steps aim this far inside a constraint, so that rounding leaves the last point feasible.
_BACK_OFF = {"float64": 1e-12, "float32": 2e-6}
_VAST = 1e3  # a multiplier of so many gradients, or a step of so many widths
_INCONSISTENT = {"float64": 1e-7, "float32": 1e-4}  # a step that misses a constraint by more
_DAMPING = {"float64": 1e-6, "float32": 1e-3}  # of a restoring step

Curvature = Dense | Limited


class Point(NamedTuple):
    x: Array
    values: Array  # the objective's, then the constraints' margins, which must be at most 0
    slopes: Array  # a row for each value


class Plan(NamedTuple):
    """The direction of a line search, and the merit that it is to lower."""

    direction: Array
    pull: Array  # -H⁻¹ direction
    multipliers: Array  # of the values, in the Lagrangian
    weights: Array  # of the values, in the merit
    back_off: Array
    slope: Array  # of the merit
    blocked: Array  # the variables that stay where they are
    is_consistent: Array  # whether the step meets all linearised constraints

    def rise(self, before: Array, after: Array) -> Array:
        """The change in the merit between two sets of values."""
        if len(before) == 1:
            return after[0] - before[0]
        old, new = (jnp.maximum(v[1:] + self.back_off, 0) for v in (before, after))
        return (self.weights * jnp.append(after[0] - before[0], new - old)).sum()


def units(space: Space, x: Array) -> Array:
    """The size of each coordinate, but at least 1 and at most the box's width."""
    return jnp.minimum(space.widths, jnp.maximum(abs(x), 1))


def first_curvature(at: Point) -> Curvature:
    count, dim = at.slopes.shape
    steepest = abs(at.slopes[0]).max()
    size = jnp.where(steepest > 0, _FIRST_STEP / steepest, 1)
    return (Dense if dim <= _LARGEST_DENSE[count > 1] else Limited).uniform(size, dim)


def learn(
    space: Space,
    H: Curvature,
    plan: Plan,
    old: Point,
    new: Point,
    alpha: Array,
    is_first: Array,
) -> Curvature:
    """The curvature after a step of about `alpha` times the plan's direction."""
    s, change = (new.x - old.x) / space.widths, new.slopes - old.slopes
    is_constrained = len(change) > 1
    y = (plan.multipliers[:, None] * change).sum(0) if is_constrained else change[0]
    y, Bs = jnp.where(plan.blocked, 0, y), -alpha * plan.pull
    sy, sBs = (jnp.stack([y, Bs]) * s).sum(1)
    is_damped = sy < _LEAST_CURVATURE * sBs if is_constrained else sy <= 0
    share = _REST * sBs / (sBs - sy)
    y = jnp.where(is_damped, share * y + (1 - share) * Bs, y)
    # BFGS soon corrects an H that is too large, but is slow to correct one that is too small.
    least = jnp.where(is_first, _MOST_SHRINKING, 1).astype(s.dtype)
    most = jnp.where(is_first | (not is_constrained), _MOST_GROWTH, 1).astype(s.dtype)
    learnt = H.updated(s, y, least, most)
    is_sound = (sBs > 0) & jnp.isfinite(learnt[0]).all()
    H = choose(is_sound, learnt, H)
    if is_constrained:
        # Damping lets H grow, until the tiny steps into a cusp are lost in its rounding.
        is_vast = is_damped & (abs(H[0]).max() * abs(new.slopes[0]).max() > _VAST)
        H = choose(is_vast & _in_a_cusp(space, new, plan).any(), first_curvature(new), H)
    return H


def _in_a_cusp(space: Space, at: Point, last: Plan) -> Array:
    """The variables on a bound that a constraint nearly parallels, so that its multiplier is vast.

    The quadratic programme cannot tell two such rows apart, so these variables are held instead.
    """
    g, push = at.slopes[0], (last.multipliers[1:, None] * at.slopes[1:]).sum(0)
    leans = ((at.x <= space.low) & (push > 0)) | ((at.x >= space.high) & (push < 0))
    return leans & (abs(push) > _VAST * abs(g).max())


def _within_bands(back_off: Array, norms: Array, margins: Array) -> Array:
    """How far inside each constraint a step aims.

    For an equality that is the middle of its narrow band. In a wider band it stops at the middle.
    """
    # The two margins of one value have slopes of one size, and add up to minus the band's width.
    widths = -(margins[:, None] + margins)
    are_paired = (norms[:, None] == norms) & (widths > 0) & ~np.eye(len(norms), dtype=bool)
    half = jnp.where(are_paired, widths, jnp.inf).min(1) / 2
    is_narrow = half < 2 * ON_AN_EQUALITY[half.dtype.name]
    return jnp.where(is_narrow, half / norms, jnp.minimum(back_off, half / norms))


def plan(
    space: Space,
    H: Curvature,
    at: Point,
    last: Plan,
    restores: Array,
    stride: int,
) -> Plan:
    """The next step. If it `restores`, it is the shortest toward feasibility, whatever it costs."""
    dim, count, name = space.dim, len(at.values) - 1, at.x.dtype.name
    below, above = (space.low - at.x) / space.widths, (space.high - at.x) / space.widths
    g, J = jnp.where(restores, 0, at.slopes[0]), at.slopes[1:]
    is_dense, held = isinstance(H, Dense), space.held
    if count:
        held |= _in_a_cusp(space, at, last)
        J = jnp.where(held, 0, J)
    norms = abs(J).max(1)
    norms = jnp.where(norms > 0, norms, 1)
    A = J / norms[:, None]
    back_off = _BACK_OFF[name] * (abs(A) * (units(space, at.x) / space.widths)).max(1)
    if count:
        back_off = _within_bands(back_off, norms, at.values[1:])
    high = -at.values[1:] / norms - back_off

    # A whole matrix has a row for each bound. Otherwise a variable that leans on one is held there.
    if not is_dense:
        leaning = g + (last.multipliers[1:, None] * J).sum(0) if count else g
        held |= ((below >= 0) & (leaning > 0)) | ((above <= 0) & (leaning < 0))
    rows = jnp.where(held, 0, jnp.concatenate([g[None], A]))
    moves = jnp.where(held, 0, H.times(rows))
    if is_dense:
        axes = jnp.where(held, 0, jnp.eye(dim, dtype=g.dtype))
        rows, moves = (
            jnp.concatenate([rows, axes]),
            jnp.concatenate([moves, H[0] * axes.diagonal()]),
        )
    moves = jnp.where(restores, rows, moves) if count else moves
    general = (moves[:, None, :] * rows[1 : 1 + count]).sum(2) if count else moves[:, :0]
    products = jnp.concatenate([general, moves], 1) if is_dense else general
    bounds = dim * is_dense

    direction, pull, blocked = -moves[0], rows[0], held
    multipliers, is_consistent = jnp.zeros_like(high), jnp.array(True)
    if count + bounds:
        damping = jnp.pad(jnp.full_like(high, _DAMPING[name]), (0, bounds))
        M = products[1:] + jnp.diag(jnp.where(restores, damping, 0)) if count else products[1:]
        limits = (
            jnp.append(jnp.full_like(high, -jnp.inf), below[:bounds]),
            jnp.append(high, above[:bounds]),
        )
        found = quadratic.solve(
            M, -products[0], *limits, jnp.pad(back_off / 2, (0, bounds)), stride
        )
        pushes = (found.multipliers[:, None] * jnp.concatenate([moves, rows], 1)[1:]).sum(0)
        direction, pull = direction - pushes[:dim], pull + pushes[dim:]
        multipliers = found.multipliers[:count] / norms
        is_consistent = (found.excess[:count] <= _INCONSISTENT[name]).all()
        if is_dense:
            side = found.side[count:]
            direction = jnp.where(side > 0, above, jnp.where(side < 0, below, direction))
    is_outward = ((below >= 0) & (direction <= 0)) | ((above <= 0) & (direction >= 0))
    direction = jnp.where(blocked | is_outward, 0, direction)

    # The weights must exceed the multipliers, and may fall only slowly.
    weights = jnp.maximum(
        _WEIGHT_MARGIN * multipliers, (last.weights[1:] * last.weights[0] + multipliers) / 2
    )
    made = Plan(
        direction=direction,
        pull=pull,
        multipliers=jnp.append(jnp.ones(1, g.dtype), jnp.where(restores, 0, multipliers)),
        weights=jnp.append(1 - restores.astype(g.dtype), jnp.where(restores, multipliers, weights)),
        back_off=back_off * norms,
        slope=last.slope,
        blocked=blocked | is_outward,
        is_consistent=is_consistent,
    )
    expected = (at.slopes * direction).sum(1)
    before = jnp.append(jnp.zeros(1, g.dtype), at.values[1:])
    return made._replace(slope=made.rise(before, before + expected))


def no_plan(at: Point) -> Plan:
    by_variable, by_value = jnp.zeros_like(at.x), jnp.zeros_like(at.values)
    return Plan(
        direction=by_variable,
        pull=by_variable,
        multipliers=by_value,
        weights=by_value,
        back_off=by_value[1:],
        slope=by_value[0],
        blocked=by_variable != 0,
        is_consistent=jnp.array(True),
    )
