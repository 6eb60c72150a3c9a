"""Levenberg and Marquardt's descent on residuals r with the Jacobian J, within the box.

A step solves (JᵀJ + S + λ d²) p = -Jᵀr. The scale d follows the lengths of J's columns (Moré 1978),
so the variables' units do not matter. S is 0 until the descent is near a minimum whose residuals
are not. It then learns what JᵀJ leaves out of the curvature, which saves a third of the steps.

In a curved valley a long step ends on the wall. If the model there promises a lower point than
the best, the next step *returns* from it to the floor. That makes such valleys ten times shorter.

A step is cut off at the bounds, and a variable that leans on one is held there. Each trial is
evaluated with its Jacobian. The descent ends when:

- it has settled, since the gain that is left would be lost in rounding;
- it is stuck, as at a kink or where the residuals turn NaN;
- it lags hopelessly behind the leader, or has arrived there ;
- its start has no finite value, or shows undeclared noise;
- it reaches the target, or its next step does not fit its allowance (`excursion.py`).
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.descents.brief import Found, Rival, sizes
from jaxde.descents.excursion import Excursion, Setting
from jaxde.inputs.objectives.linearised import Form, Linearised
from jaxde.inputs.objectives.objective import Measured
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.numerics import least_squares
from jaxde.numerics.trees import choose, take
from jaxde.operators import differences
from jaxde.operators.repair import clip
from jaxde.run.task import Hints, Task

_FIRST_DAMPING = 0.1
_LEAST_DAMPING = 8  # rounding errors, which is as well as JᵀJ is known
_EASING = 0.1, 0.4  # of λ after a move: if it gained what it should, and if it gained little
_FIRST_CUT, _LATER_CUTS = 1, 3  # a failed step is shortened by 1 plus these
_ACROSS_THE_BOX = 2  # in d, such a step weighs at least so many times the residuals
_WARY_STEPS = 30  # at most so many keep off the bounds, where a term may vanish for good
_MOST_RETURNS, _RETURN_DAMPING = 4, 100  # times λ, so that a return only goes across the valley
_MOST_FAILURES = 30  # in a row
_NEAR = 0.01  # a minimum, if a step gains less than this share of the value
_BLURRED = 1e-3  # of the value: if rounding can hide more, a lower one may lie unseen
_FAINT = 1e-5  # of the value: a stuck descent with less to gain is at the noise floor of its model
_MOST_MISJUDGED = 8  # S learns from no step whose curvature is further off than this factor
_HIDDEN_BY_ROUNDING = 1e3  # a gain of so many rounding errors may fail to show
# The descent ends at the leader if its next step would close all but this part of the gap.
_ARRIVAL = 0.2
_NEARBY = 0.01  # of the box, or for a variable without effect, of its size
_TREND = 0.5  # neighbouring residuals that are correlated more still look like a curve
_WHITE = 9  # Box and Pierce's statistic, for two lags, is less in 99% of all noise
_STEP = {"float64": 1.5e-8, "float32": 3e-4}  # of a difference, relative
_LEAST_FELT = 0.01  # of the model: what a difference is measured against if the residuals vanish


class _Point(NamedTuple):
    """With its linear model. Each variable is in units of its own d."""

    x: Array
    value: Array  # inf before the first step
    slopes: Array  # the lengths of J's columns
    scale: Array  # d
    gradient: Array  # Jᵀr
    curvature: Array  # JᵀJ
    secant: Array  # S
    has_trend: Array  # in its residuals
    is_white: Array  # they look like noise


class _Step(NamedTuple):
    trial: Array
    damping: Array  # λ
    expected: Array  # its gain, by the model
    stiffness: Array  # the curvature along it

    @property
    def is_undamped(self) -> Array:
        """Whether the damping hardly shortens the step. Only then is a small gain final."""
        return self.damping <= jnp.maximum(self.stiffness, _least_damping(self.trial))


class _Descent(NamedTuple):
    at: _Point
    step: _Step
    wary: Array  # the steps that are yet to keep off the bounds
    failures: Array  # since the last move
    pace: Array  # the largest of the recent gains
    has_ended: Array  # by itself, and not for lack of hope or budget
    is_settled: Array
    has_arrived: Array  # at its rival
    noise: Array


@dataclasses.dataclass(frozen=True)
class Marquardt(Excursion):
    is_exact: bool  # JAX gives the Jacobian. Otherwise D more points do.

    linearises: ClassVar[Form] = Form.PRODUCTS

    def hints(self, task: Task) -> Hints:
        rows = task.space.dim // 2 + 1  # fewer than it holds, since a wide kernel pays here
        return Hints(rows, is_short=True)

    def start(self, setting: Setting) -> _Descent:
        x, no = setting.space.snap(setting.brief.x), jnp.array(False)
        zero, row, matrix = (jnp.zeros(x.shape * rank, x.dtype) for rank in range(3))
        at = _Point(x, zero + jnp.inf, row, row, row, matrix, matrix, no, no)
        step = _Step(x, damping=zero + _FIRST_DAMPING, expected=zero, stiffness=zero)
        return _Descent(
            at,
            step,
            wary=jnp.int32(_WARY_STEPS),
            failures=jnp.int32(0),
            pace=zero,
            has_ended=no,
            is_settled=no,
            has_arrived=no,
            noise=zero,
        )

    def points(self, setting: Setting, own: _Descent, nfev: Array) -> tuple[Array, Array]:
        if self.is_exact:
            return own.step.trial[None], jnp.ones(1, bool)
        return differences.stencil(own.step.trial, _neighbours(setting.space, own))

    def learn(
        self, setting: Setting, own: _Descent, points: Array, live: Array, seen: Measured
    ) -> tuple[_Descent, Array]:
        space, brief, value = setting.space, setting.brief, seen.fitness.value[0]
        spans = 1 if self.is_exact else _neighbours(space, own) - own.step.trial
        new = _linearised(space, own.at, own.step.trial, value, seen.linearised, spans)
        is_start, moves = own.at.value == jnp.inf, value < own.at.value
        gain = jnp.where(moves & ~is_start, own.at.value - value, 0)
        is_near = moves & ~is_start & (gain < _NEAR * value)

        secant = jnp.where(is_near & own.step.is_undamped, _secant(own.at, new), 0)
        new = new._replace(secant=secant)
        at = choose(moves, new, own.at._replace(secant=secant))
        wary = jnp.where(is_near, 0, own.wary - moves)
        damping = jnp.where(is_start, own.step.damping, _next_damping(own, gain, moves))
        step = _next_step(space, own, at, new, damping, wary > 0)

        is_spent = _is_spent(at, step)
        is_settled, has_ended = _verdict(space, own, at, step, is_spent & (wary <= 0), moves)
        pace = jnp.where(moves, jnp.maximum(own.pace / 2, gain), own.pace)
        after = _Descent(
            at=at,
            step=step,
            wary=jnp.where(is_spent, 0, wary),
            failures=jnp.where(moves, 0, own.failures + 1),
            pace=pace,
            has_ended=has_ended,
            is_settled=is_settled,
            has_arrived=moves & _is_bound_for(space, brief.rival, at, step),
            noise=jnp.where(is_start, abs(value - brief.value), own.noise),
        )
        is_hopeless = (gain > 0) & (brief.rival.hope * pace < at.value - brief.rival.value)
        has_noise = after.noise > brief.most_noise
        return after, ~(has_ended | after.has_arrived | is_hopeless | has_noise)

    def conclude(self, setting: Setting, own: _Descent, best: Found) -> Found:
        doubt = _HIDDEN_BY_ROUNDING * _roundings(own.at)[1]
        doubt = jnp.where(own.is_settled & (doubt < jnp.inf), doubt, 0)
        found = best._replace(
            tolerance=doubt,
            is_settled=own.is_settled,
            noise=own.noise,
            is_suspect=own.at.has_trend & (own.at.value > doubt),
            is_plausible=own.is_settled & own.at.is_white & (doubt < _BLURRED * own.at.value),
        )
        arrival = found._replace(
            x=setting.brief.rival.x, fitness=Fitness(value=setting.brief.rival.value)
        )
        return choose(own.has_arrived & ~own.is_settled, arrival, found)


def _is_spent(at: _Point, step: _Step) -> Array:
    """Whether the step would gain nothing that shows, or nothing that matters to x."""
    least, rounding = _roundings(at)
    is_small = (abs(step.trial - at.x) <= _STEP[at.x.dtype.name] * abs(at.x)).all()
    return abs(step.expected) <= jnp.where(is_small, rounding, least)


def _verdict(
    space: Space, own: _Descent, at: _Point, step: _Step, is_spent: Array, moves: Array
) -> tuple[Array, Array]:
    """Whether it has settled at a minimum, and whether it has ended there or otherwise."""
    hidden, last = _HIDDEN_BY_ROUNDING * _roundings(at)[1], own.step
    is_finite = (at.value < jnp.inf) & (abs(step.expected) < jnp.inf)
    has_failed_by_rounding = ~moves & last.is_undamped & (abs(last.expected) <= hidden)
    is_stuck = ~moves & (is_spent | (own.failures >= _MOST_FAILURES))
    is_level = jnp.where(_is_free(space, at), at.gradient**2, 0).max() <= hidden + _FAINT * at.value
    is_settled = (is_spent & step.is_undamped) | has_failed_by_rounding | (is_stuck & is_level)
    return is_settled & is_finite, is_settled | is_stuck | ~is_finite


def _next_step(
    space: Space, own: _Descent, at: _Point, new: _Point, damping: Array, is_wary: Array
) -> _Step:
    """From the best point, or else a return from the `new` one. That counts as the step before."""
    last = own.step
    ways = (at, damping), (new, _RETURN_DAMPING * (last.damping + last.stiffness))
    stacked = jax.tree.map(lambda *pair: jnp.stack(pair), *ways)
    both = jax.vmap(lambda start, damping: _step(space, start, damping, is_wary))(*stacked)
    onward, back = take(both, 0), take(both, 1)
    has_failed = ~(new.value < own.at.value)
    returns = has_failed & (own.failures < _MOST_RETURNS) & (new.value - back.expected < at.value)
    return choose(returns, last._replace(trial=back.trial), onward)


def _least_damping(like: Array) -> float:
    return _LEAST_DAMPING * float(jnp.finfo(like.dtype).eps)


def _size_of_the_model(at: _Point) -> Array:
    """An estimate of the model's size: the largest slope times its variable."""
    return (at.slopes * abs(at.x)).max()


def _roundings(at: _Point) -> tuple[Array, Array]:
    """The least change in the value that can show, and about its rounding error."""
    eps = float(jnp.finfo(at.x.dtype).eps)
    blur = eps * _size_of_the_model(at)
    least = eps * at.value + blur**2
    return least, least + blur * jnp.sqrt(at.value)


def _neighbours(space: Space, own: _Descent) -> Array:
    """A variable near 0 takes its size from the change that the residuals would feel."""
    x, at = own.step.trial, own.at
    felt = jnp.maximum(jnp.sqrt(at.value), _LEAST_FELT * _size_of_the_model(at)) / at.slopes
    unknown = jnp.where((x == 0) | (at.value < jnp.inf), jnp.inf, 0).astype(x.dtype)
    felt = jnp.minimum(jnp.where(at.slopes > 0, felt, unknown), differences.usual_size(space))
    size = jnp.maximum(jnp.minimum(abs(x), space.widths), felt)
    steps = differences.within_reason(space, x, _STEP[x.dtype.name] * size)
    return differences.one_sided(space, x, steps)


def _linearised(
    space: Space, old: _Point, x: Array, value: Array, seen: Linearised, spans: Array | int
) -> _Point:
    """`spans` are the steps of any differences."""
    factors = jnp.where(space.held | (spans == 0), 0, seen.sizes[:-1] / spans)
    slopes = abs(factors) * jnp.sqrt(jnp.diagonal(seen.matrix)[:-1])
    scale = jnp.maximum(slopes, _ACROSS_THE_BOX * jnp.sqrt(value) / space.widths)
    factors = jnp.where(scale > 0, factors / scale, 0)
    gradient = seen.matrix[-1, :-1] * factors * seen.sizes[-1]
    curvature = seen.matrix[:-1, :-1] * (factors[:, None] * factors)
    has_trend = abs(seen.pattern[0]) > _TREND
    is_white = seen.count.astype(x.dtype) * (seen.pattern**2).sum() < _WHITE
    return _Point(x, value, slopes, scale, gradient, curvature, old.secant, has_trend, is_white)


def _secant(old: _Point, new: _Point) -> Array:
    """S, once a BFGS update has made JᵀJ + S agree with the change in the gradient."""
    s, y = (new.x - old.x) * new.scale, new.gradient - old.gradient * (old.scale / new.scale)
    Bs = ((new.curvature + old.secant) * s).sum(1)
    sy, sBs = (jnp.stack([y, Bs]) * s).sum(1)
    change = y[:, None] * (y / sy) - Bs[:, None] * (Bs / sBs)
    return jnp.where(
        (sy > sBs / _MOST_MISJUDGED) & (sBs > sy / _MOST_MISJUDGED), old.secant + change, 0
    )


def _is_bound_for(space: Space, rival: Rival, at: _Point, step: _Step) -> Array:
    """Whether its next step would end at the rival, in place and in value."""
    lag, miss = at.value - rival.value, abs((step.trial - rival.x) * at.slopes).max()
    is_close = miss**2 <= _ARRIVAL * jnp.minimum(lag, _ARRIVAL * rival.value)
    # A variable without effect here, as when an amplitude is 0, must be right too.
    has_effect = at.slopes * space.widths > jnp.sqrt(at.value)
    units = jnp.where(has_effect, space.high - space.low, sizes(space, rival.x))
    is_close &= (abs(step.trial - rival.x) <= _NEARBY * units).all()
    closes_the_gap = abs(step.expected - lag) < _ARRIVAL * lag
    return rival.ends_search & step.is_undamped & is_close & closes_the_gap


def _next_damping(own: _Descent, gain: Array, moves: Array) -> Array:
    """After a move, it follows the share of the expected gain that came true (Nielsen 1999)."""
    _, damping, expected, stiffness = own.step
    share = jnp.where(expected > _roundings(own.at)[1], gain / expected, 1)
    eased = damping * clip(1 - (2 * share - 1) ** 3, *_EASING)
    cut = jnp.where(own.failures > 0, _LATER_CUTS, _FIRST_CUT).astype(share.dtype)
    raised = damping + cut * (damping + stiffness)
    return jnp.maximum(jnp.where(moves, eased, raised), _least_damping(share))


def _room(space: Space, at: _Point) -> Array:
    """For each variable, how far it can go downhill."""
    return jnp.where(at.gradient > 0, at.x - space.low, space.high - at.x)


def _is_free(space: Space, at: _Point) -> Array:
    return (_room(space, at) > 0) | (at.gradient == 0)


def _step(space: Space, at: _Point, damping: Array, is_wary: Array) -> _Step:
    """A wary step is damped the more, the nearer the bound ahead (Coleman and Li 1996)."""
    x, g, B = at.x, at.gradient, at.curvature + at.secant
    room, is_free = _room(space, at) * at.scale, _is_free(space, at)
    diagonal = damping + jnp.where(is_wary & (room > 0), abs(g) / room, 0)

    def solved(so_far: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """A variable that has been cut off stays on its bound, and the others make up for it."""
        trial, is_free = so_far
        pull = -g - (B * jnp.where(is_free, 0, (trial - x) * at.scale)).sum(1)
        system = jnp.where(is_free[:, None] & is_free, B, 0) + jnp.diag(diagonal)
        p = least_squares.solve(system, jnp.where(is_free, pull, 0), damping)
        end = jnp.where(is_free & (at.scale > 0), x + p / at.scale, trial)
        trial = clip(end, space.low, space.high)
        return (trial, is_free & (trial == end)), None

    trial = lax.scan(solved, (x, is_free), length=2)[0][0]
    p = (trial - x) * at.scale
    slope, bend, square = (jnp.stack([g, (B * p).sum(1), p]) * p).sum(1)
    stiffness = jnp.where(square > 0, jnp.maximum(bend / square, 0), damping)
    return _Step(trial, damping, expected=-2 * slope - bend, stiffness=stiffness)
