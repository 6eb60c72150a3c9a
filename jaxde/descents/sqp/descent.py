"""A local descent within the bounds and the constraints, by gradients or by differences.

It plans a step (`steps.py`), searches along it (`line.py`), and turns. It ends when:

- it has settled, since the next step or its gain would be lost in rounding;
- it has a setback, such as a failed line search, and no remedy is left. The remedies are a step
  back to feasibility, other differences, and a fresh curvature;
- it lags hopelessly behind the leader, or has arrived there (`Rival.outdoes`);
- it is zoomed, and a variable has changed its order of magnitude. Another descent then follows;
- its start has no finite value, shows undeclared noise, or has no variable that can move;
- it reaches the target, or its next step does not fit its allowance (`excursion.py`).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.descents import zoom
from jaxde.descents.brief import Found
from jaxde.descents.excursion import Excursion, Setting
from jaxde.descents.sqp import differences, steps
from jaxde.descents.sqp.line import Line
from jaxde.descents.sqp.steps import Plan, Point
from jaxde.inputs.objectives.objective import Measured
from jaxde.inputs.space.space import Space
from jaxde.numerics.trees import choose
from jaxde.operators.repair import clip
from jaxde.run.task import Hints, Task

# What the next step evaluates: a start, a trial on a line, differences, or nothing.
_START, _TRIAL, _DIFFERENCES, _NOTHING = range(4)

_SETTLED = {"float64": 1e-11, "float32": 1e-6}  # a relative step that is not worth taking
_BLURRED = {"float64": 1e-8, "float32": 1e-4}  # and one whose gain rounding may hide
_NOT_WORTH_A_TRIAL, _HIDDEN_BY_ROUNDING = 8, 1e4  # likewise for a gain, in rounding errors
_CREEPING_DIFFERENCES = 100  # one-sided slopes are too crude for a step of so few differences
_CREEPING_SHARE = 10  # with better slopes, it creeps below this part of a settled step
_GAINS_TO_COME = 100  # the minimum may lie this many times the last gain below the end
# In spreads of the opening, over the box. A jump or a cusp is steeper, and would excuse any value.
_STEEPEST_KINK = 10
# A good trial ends the line search if the minimum lies between these multiples of it. A better
# step costs one value, and can save the many that differences need.
_SLACK_CONSTRAINED, _SLACK_EXACT, _SLACK_DIFFERENCES = (0, np.inf), (0, 4), (0.75, 1.4)
_MOST_HELD_ROWS = 50  # the curvature takes about the memory of D / 2 points, up to so many
_MOST_STARTS = 20  # drawn in search of a finite value
_PIVOTS_IN_A_ROW = 8  # about as long as a wait for the host takes
_MOST_RESETS, _MOST_RESTORINGS = 2, 30  # of the curvature, and of feasibility


class _Descent(NamedTuple):
    phase: Array
    at: Point  # where the line starts
    best: Point  # the best trial on it
    H: steps.Curvature
    plan: Plan
    line: Line
    level: Array  # of the differences
    cursor: Array  # how many starts have been drawn, or how many steps of differences made
    updates: Array  # of H since it was last reset; -1 if it must be reset
    resets: Array
    restores: Array
    restorings: Array
    gain: Array  # the largest of the recent ones
    has_ended: Array  # by itself, and not for lack of hope or budget
    is_settled: Array  # at a smooth minimum
    has_arrived: Array  # at its rival
    noise: Array
    steepness: Array  # the size of the last differences, whatever their signs


@dataclasses.dataclass(frozen=True)
class SqpDescent(Excursion):
    """It starts at the brief's point, or if that has no value and may be any, at another."""

    margins: int = 0
    has_gradients: bool = False  # each value comes with its gradient
    stride: int = 1  # of the loop that plans a step

    def in_strides(self) -> "SqpDescent":
        return dataclasses.replace(self, stride=_PIVOTS_IN_A_ROW)

    def hints(self, task: Task) -> Hints:
        """It is not short, since some descents take ten times the steps of others."""
        dim = task.space.dim
        rows = 1 + self.margins + self._width(dim) + min(dim // 2, _MOST_HELD_ROWS)
        return Hints(rows, is_usual=not task.nature.is_noisy)

    def _width(self, dim: int) -> int:
        return 1 if self.has_gradients else differences.rows(dim)

    def needs_slopes(self, task: Task) -> bool:
        return self.has_gradients

    def start(self, setting: Setting) -> _Descent:
        x, zero, no = setting.brief.x, jnp.int32(0), jnp.array(False)
        values = jnp.full(1 + self.margins, jnp.nan, x.dtype)
        at = Point(x, values, jnp.zeros((len(values), len(x)), x.dtype))
        nothing = jnp.zeros((), x.dtype)
        return _Descent(
            phase=jnp.int32(_START),
            at=at,
            best=at,
            H=steps.first_curvature(at),
            plan=steps.no_plan(at),
            line=Line.start(x),
            level=zero,
            cursor=zero,
            updates=zero - 1,
            resets=zero,
            restores=no,
            restorings=zero,
            gain=nothing,
            has_ended=no,
            is_settled=no,
            has_arrived=no,
            noise=nothing,
            steepness=jnp.zeros_like(x),
        )

    def points(self, setting: Setting, own: _Descent, nfev: Array) -> tuple[Array, Array]:
        space, brief = setting.space, setting.brief
        drawn = zoom.spread(setting.box, setting.draws(own.cursor).uniform(space.dim), brief.zooms)
        is_drawn = brief.is_anywhere & (own.cursor > 0)
        start = space.snap(jnp.where(is_drawn, drawn, brief.x))
        step = own.line.alpha * own.plan.direction * space.widths
        x = clip(own.at.x + step, space.low, space.high)
        # A step to a bound can miss it by its own rounding.
        miss = _NOT_WORTH_A_TRIAL * float(jnp.finfo(x.dtype).eps) * abs(step)
        x = jnp.where(x - space.low < miss, space.low, x)
        x = jnp.where(space.high - x < miss, space.high, x)
        x = jnp.where(own.phase == _START, start, x)
        x = jnp.where(own.phase <= _TRIAL, x, own.best.x)
        live = (np.arange(self._width(space.dim)) == 0) & (own.phase <= _TRIAL)
        if self.has_gradients:
            return x[None], live
        moved = differences.moved(space, own.cursor) & (own.phase == _DIFFERENCES)
        neighbours = differences.neighbours(space, own.best.x, own.level, own.cursor)
        return jnp.where(moved, neighbours, x), live | moved.any(1)

    def learn(
        self, setting: Setting, own: _Descent, points: Array, live: Array, seen: Measured
    ) -> tuple[_Descent, Array]:
        space, brief, phase = setting.space, setting.brief, own.phase
        values = seen.fitness.value[:, None]
        if self.margins:
            values = jnp.concatenate([values, seen.margins], 1)
        slopes = (
            _usable(seen.slopes * space.widths, space)
            if self.has_gradients
            else own.best.slopes * 0
        )
        trial = Point(points[0], values[0], slopes)

        best = choose(phase == _START, trial, own.best)
        is_finite, drawn = _is_finite(best.values), own.cursor + 1
        has_start = (phase == _START) & (is_finite | ~brief.is_anywhere | (drawn >= _MOST_STARTS))
        noise = jnp.where(phase == _START, abs(trial.values[0] - brief.value), own.noise)

        rise = own.plan.rise(own.at.values, trial.values)
        rise = jnp.where(_is_finite(trial.values), rise, jnp.inf)
        is_long = (abs(trial.x - own.at.x) > steps.units(space, own.at.x)).any()
        line, is_best, is_over = own.line.after(
            rise, own.plan.slope, _rounding(own), self._slack, is_long
        )
        line, best = (
            choose(phase == _TRIAL, line, own.line),
            choose((phase == _TRIAL) & is_best, trial, best),
        )
        own = own._replace(best=best, line=line, cursor=drawn, noise=noise)
        has_point = has_start | ((phase == _TRIAL) & is_over)

        is_ready = has_point | (phase == _NOTHING)
        if not self.has_gradients:
            own, is_ready = self._with_differences(space, own, values, has_point)
        turned, goes_on = self._turn(setting, own)
        can_move = is_finite & ~space.held.all() & ~(noise > brief.most_noise)
        return choose(is_ready, turned, own), (goes_on | ~is_ready) & (can_move | ~has_start)

    @property
    def _slack(self) -> tuple[float, float]:
        if self.margins:
            return _SLACK_CONSTRAINED
        return _SLACK_EXACT if self.has_gradients else _SLACK_DIFFERENCES

    def _with_differences(
        self, space: Space, own: _Descent, values: Array, has_point: Array
    ) -> tuple[_Descent, Array]:
        """Gathers the slopes at `own.best`, and says whether it is time to turn."""
        found, is_measured = differences.quotients(
            space, own.best, own.level, own.cursor - 1, values
        )
        found, is_measured = _usable(found, space), is_measured & (own.phase == _DIFFERENCES)
        slopes = own.best.slopes + jnp.where(is_measured, found, 0)
        is_complete = differences.are_complete(space.dim, own.level, own.cursor)
        is_complete &= own.phase == _DIFFERENCES
        is_new = has_point & ((own.phase == _START) | (own.line.best_alpha > 0))
        own = own._replace(steepness=jnp.where(is_measured, abs(found[0]), own.steepness))
        own = own._replace(
            best=own.best._replace(slopes=slopes),
            phase=jnp.where(is_new, _DIFFERENCES, own.phase),
            cursor=jnp.where(is_new, 0, own.cursor),
        )
        return own, is_complete | (has_point & ~is_new) | (own.phase == _NOTHING)

    def _turn(self, setting: Setting, own: _Descent) -> tuple[_Descent, Array]:
        """Moves to the best trial, and plans the next line or the remedy for a setback."""
        space, at, name = setting.space, own.best, own.best.x.dtype.name
        has_moved, has_failed = (
            own.line.best_alpha > 0,
            (own.line.best_alpha == 0) & (own.line.trials > 0),
        )
        learns = has_moved & ~own.restores
        learnt = steps.learn(
            space,
            own.H,
            own.plan,
            own.at,
            at,
            own.line.best_alpha,
            own.updates == 0,
        )
        H = choose(own.updates < 0, steps.first_curvature(at), choose(learns, learnt, own.H))
        restores = own.restores & ~has_moved if self.margins else jnp.array(False)
        plan = steps.plan(space, H, at, own.plan, restores, self.stride)
        gain = jnp.where(learns, jnp.maximum(own.gain / 2, -own.line.best_rise), own.gain)

        units, rounding = steps.units(space, at.x), _rounding(own)
        is_feasible = (at.values[1:] <= 0).all()
        stride = abs((at.x - own.at.x) / units).max()
        reach = jnp.where(has_failed, _BLURRED[name], _SETTLED[name]).astype(gain.dtype)
        is_still = (abs(plan.direction * space.widths) <= reach * units).all()
        errors = jnp.where(has_failed, _HIDDEN_BY_ROUNDING, _NOT_WORTH_A_TRIAL).astype(gain.dtype)
        is_level = abs(plan.slope) <= errors * rounding
        is_settled = (is_still | is_level) & is_feasible
        is_one_sided = (own.level == 0) & (not self.has_gradients)
        levels = differences.STEPS[name]
        least = _CREEPING_DIFFERENCES * levels[0], _SETTLED[name] / _CREEPING_SHARE
        creeps = learns & (stride < jnp.where(is_one_sided, *least))
        is_set_back = has_failed | creeps | is_settled | ~(plan.slope < 0)
        is_set_back |= ~plan.is_consistent & ~is_feasible & ~restores

        # The first remedy that applies is taken.
        has_ended = is_settled & ~is_one_sided
        must_restore = is_set_back & ~is_feasible & ~restores
        is_left = is_set_back & ~has_ended & ~must_restore
        redoes_slopes = is_left & (own.level < len(levels) - 1) & (not self.has_gradients)
        resets = (
            is_left & ~redoes_slopes & (own.updates > 0) & (own.resets < _MOST_RESETS) & ~restores
        )
        restorings = own.restorings + must_restore
        has_ended |= (is_left & ~redoes_slopes & ~resets) | (restorings > _MOST_RESTORINGS)

        rival = setting.brief.rival
        is_outdone = learns & rival.outdoes(space, at.x, at.values[0], gain)
        phase = jnp.where(redoes_slopes, _DIFFERENCES, jnp.where(is_set_back, _NOTHING, _TRIAL))
        line = Line.start(at.x)
        step = (at.x - own.at.x) / space.widths
        line = choose(learns, own.line.next_start(step, plan.direction), line)
        after = _Descent(
            phase=phase.astype(jnp.int32),
            at=at,
            best=at._replace(slopes=jnp.where(redoes_slopes, 0, at.slopes)),
            H=H,
            plan=choose(plan.is_consistent | restores, plan, own.plan),
            line=line,
            level=own.level + redoes_slopes,
            cursor=jnp.int32(0),
            updates=jnp.where(resets, -1, jnp.maximum(own.updates, 0) + learns),
            resets=own.resets + resets,
            restores=restores | must_restore,
            restorings=restorings,
            gain=jnp.where(is_set_back, abs(plan.slope) * is_settled, gain),
            has_ended=has_ended,
            is_settled=is_settled,
            has_arrived=is_outdone & rival.is_around(space, at.x),
            noise=own.noise,
            steepness=own.steepness,
        )
        return after, ~has_ended & ~is_outdone & ~zoom.has_left(space, at.x)

    def conclude(self, setting: Setting, own: _Descent, best: Found) -> Found:
        """A descent that reached the incumbent votes for it, even if still slightly infeasible."""
        arrival = own.at.x, jax.tree.map(jnp.zeros_like, best.fitness)
        arrival = arrival[0], dataclasses.replace(arrival[1], value=own.at.values[0])
        x, fitness = choose(own.has_arrived, arrival, (best.x, best.fitness))
        doubt = (own.plan.multipliers * jnp.pad(own.plan.back_off, (1, 0))).sum()
        doubt += jnp.where(own.is_settled, own.gain, 0)
        if setting.brief.scale is not None:
            doubt += _doubt_at_a_kink(setting.space, own, setting.brief.scale)
        # Near the end of the number range H underflows, and a step of zero then proves nothing.
        has_no_step = abs(own.H[0]).max() == 0
        return best._replace(
            x=x,
            fitness=fitness,
            tolerance=jnp.where(own.has_ended & (doubt < jnp.inf), _GAINS_TO_COME * doubt, 0),
            is_settled=own.has_ended & own.is_settled & ~has_no_step,
            is_futile=has_no_step,
            noise=own.noise,
        )

    def wants_a_descent(self, setting: Setting, found: Found) -> Array:
        return zoom.has_left(setting.space, found.x)


def _doubt_at_a_kink(space: Space, own: _Descent, scale: Array) -> Array:
    """There, the value is as doubtful as the last digits of x."""
    reach = _SETTLED[scale.dtype.name] * steps.units(space, own.at.x) / space.widths
    slopes = jnp.maximum(jnp.where(own.is_settled, 0, abs(own.at.slopes[0])), own.steepness)
    return (jnp.minimum(slopes, _STEEPEST_KINK * scale) * reach).sum()


def _usable(slopes: Array, space: Space) -> Array:
    return jnp.where(jnp.isfinite(slopes) & ~space.held, slopes, 0)


def _is_finite(values: Array) -> Array:
    return jnp.isfinite(values[0]) & (values < jnp.inf).all()


def _rounding(own: _Descent) -> Array:
    """The least change in the merit that means anything."""
    value = own.best.values[0]
    return jnp.where(own.restores, 0, float(jnp.finfo(value.dtype).eps) * abs(value))
