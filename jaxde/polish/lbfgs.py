"""L-BFGS inside a box, one evaluation at a time."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.aliases import PyTree
from jaxde.inputs.space.space import Space
from jaxde.numerics.trees import cast_floats, choose
from jaxde.operators.repair import clip
from jaxde.polish.method import Sample, movable_gradient

if TYPE_CHECKING:
    import optax


_ARMIJO, _WOLFE = 1e-4, 0.9
_MOST_BACKTRACKS = 12
_MOST_STALLS = 3


def _leaning_inward(space: Space, at: Sample) -> Array:
    """The gradient, with each NaN on a bound replaced by an infinite slope down into the box.

    Such a NaN may hide a real slope, as it does for x log x at 0.
    """
    inward = jnp.where(at.x <= space.low, -jnp.inf, jnp.where(at.x >= space.high, jnp.inf, jnp.nan))
    return jnp.where(jnp.isnan(at.gradient), inward, at.gradient)


class _Line(NamedTuple):
    """A line search from `origin`, and what L-BFGS knows when it starts."""

    origin: Sample
    direction: Array
    step: Array  # the trial is origin + step * direction, clipped to the box
    backtracks: Array  # how often the step was shortened; -1 before the first evaluation
    extended: Array  # a longer step is being tried after a good one
    held: Array  # the variables that this line does not move
    curvature: PyTree  # optax's state
    anchor: Array  # where `curvature` was last updated
    scale: Array  # the unit of each variable
    norm: Array  # the unit of the gradient
    moved: Array  # Σ|Δx| by variable
    turned: Array  # Σ|Δg| by variable; moved / turned estimates the inverse curvature
    stalls: Array  # failed line searches since the last real gain


@dataclasses.dataclass(frozen=True)
class BoundedLBFGS:
    """optax's L-BFGS on the free variables, with a line search along the path clipped to the box.

    Variables start out in units of the box's width. After a stall they are rescaled by the
    curvature seen so far, which is what a badly scaled problem needs.
    """

    def _transform(self, dim: int) -> "optax.GradientTransformation":
        import optax

        return optax.scale_by_lbfgs(memory_size=min(max(2 * dim, 10), 30))

    def start(self, space: Space, x: Array) -> _Line:
        zeros = jnp.zeros_like(x)
        return _Line(
            origin=Sample(x, jnp.asarray(jnp.inf, x.dtype), zeros),
            direction=zeros,
            step=jnp.ones((), x.dtype),
            backtracks=jnp.int32(-1),
            extended=jnp.array(False),
            held=jnp.zeros(x.shape, bool),
            curvature=cast_floats(self._transform(len(x)).init(x), x.dtype),
            anchor=x,
            scale=space.widths,
            norm=jnp.ones((), x.dtype),
            moved=zeros,
            turned=zeros,
            stalls=jnp.int32(0),
        )

    def overhead(self, state: _Line) -> int:
        return 0

    def step(
        self, space: Space, line: _Line, new: Sample, _: object
    ) -> tuple[_Line, Array, Array, int]:
        """Judges `new`, then lengthens or shortens the step, or starts a new line. See `Method`."""
        old, first = line.origin, line.backtracks < 0
        (g_old, _), (g_new, _) = movable_gradient(space, old), movable_gradient(space, new)
        s = new.x - old.x
        slope, rise = jnp.sum(g_old * s), new.value - old.value
        good = first | ((rise < 0) & (rise <= _ARMIJO * slope))
        extend = good & ~first & (line.backtracks == 0) & (jnp.sum(g_new * s) < _WOLFE * slope)
        informative = ~first & jnp.isfinite(new.value) & (good | (line.backtracks > 0))
        line = line._replace(
            origin=choose(good, new, old),
            moved=line.moved + jnp.where(informative, abs(s), 0),
            turned=line.turned + jnp.where(informative, abs(g_new - g_old), 0),
            stalls=jnp.where(good & (-rise > _resolution(old.value)), 0, line.stalls),
        )

        parabola = -slope / (2 * (rise - slope))
        shorter = line.step * jnp.where(parabola > 0.01, jnp.minimum(parabola, 0.5), 0.01)
        shorter = jnp.where(jnp.isfinite(new.value), shorter, line.step / 4)
        same_line = line._replace(
            step=jnp.where(extend, 4 * line.step, shorter),
            backtracks=line.backtracks + ~extend,
            extended=extend,
        )
        lost = (line.backtracks >= _MOST_BACKTRACKS) | (abs(slope) <= _resolution(old.value) / 8)
        stalled = ~good & ~line.extended & lost
        turns = (good & ~extend) | (~good & line.extended) | stalled
        gradient = jnp.where(stalled, _leaning_inward(space, line.origin), line.origin.gradient)
        line = line._replace(origin=line.origin._replace(gradient=gradient))
        line = choose(turns, self._new_line(space, line, first, stalled), same_line)
        trial = clip(line.origin.x + line.step * line.direction, space.low, space.high)
        trial = jnp.where(line.direction == 0, line.origin.x, trial)
        return line, trial, (line.stalls < _MOST_STALLS) & (line.direction != 0).any(), 0

    def _new_line(self, space: Space, line: _Line, first: Array, stalled: Array) -> _Line:
        """A line from `line.origin` in the L-BFGS direction, forgetting curvature that is stale."""
        x, transform = line.origin.x, self._transform(space.dim)
        g, held = movable_gradient(space, line.origin)
        softness = jnp.sqrt(line.moved / line.turned) / space.widths
        known = jnp.isfinite(softness) & (softness > 0)
        rescaled = space.widths * jnp.where(
            known, softness / jnp.where(known, softness, 0).max(), 1
        )
        scale = jnp.where(stalled, rescaled, line.scale)

        s = (x - line.anchor) / scale
        convex = jnp.sum(s * (g * scale / line.norm - line.curvature.updates)) > 0
        afresh = first | stalled | (held != line.held).any() | ~convex
        largest = abs(g * scale).max()
        norm = jnp.where(afresh & (largest > 0), largest, line.norm)
        # optax uses only the change in the parameters, so it gets 0 as the old and s as the new.
        remembered = line.curvature._replace(params=jnp.zeros_like(x))
        curvature = choose(afresh, cast_floats(transform.init(x), x.dtype), remembered)
        newton, curvature = transform.update(g * scale / norm, curvature, s)
        direction = jnp.where(held | ~jnp.isfinite(newton), 0, -newton * scale).astype(x.dtype)
        return line._replace(
            direction=direction,
            step=jnp.where(afresh, 1e-3, 1).astype(x.dtype),
            backtracks=jnp.int32(0),
            extended=jnp.array(False),
            held=held,
            curvature=cast_floats(curvature, x.dtype),
            anchor=x,
            scale=scale,
            norm=norm,
            stalls=line.stalls + stalled,
        )


def _resolution(value: Array) -> Array:
    """The smallest change in `value` that is more than rounding error."""
    return 4 * float(jnp.finfo(value.dtype).eps) * abs(value)
