"""A line search that needs only values: each trial goes to the minimum of a parabola."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_ARMIJO = 1e-4  # the share of the expected gain that makes a trial good enough
_LONGEST_EXTENSION = 8  # a parabola is not trusted farther out
_MOST_TRIALS = 12
_TRUST = 4  # times the last step, if that was cut short
# A bad trial is cut to between these shares. After two, or without a value, it is cut sharply.
_SHARPEST_CUT, _SHARP_CUT, _MILD_CUT, _MILD_TRIALS = 0.02, 0.2, 0.5, 2


class Line(NamedTuple):
    alpha: Array  # the next trial, in lengths of the direction
    best_alpha: Array  # 0 until a trial has been good enough
    best_rise: Array
    trials: Array

    @classmethod
    def start(cls, like: Array) -> "Line":
        zero = jnp.zeros((), like.dtype)
        return cls(zero + 1, zero, zero, jnp.int32(0))

    def next_start(self, step: Array, direction: Array) -> "Line":
        """The line that follows this one, which ended in that step.

        Where the objective curves downward, BFGS proposes ever longer steps. Each would end at the
        same far wall and be cut to a sliver. So after a cut, the steps may grow only gradually.
        """
        trusted = _TRUST * abs(step).max() / abs(direction).max()
        alpha = jnp.where((self.best_alpha < 1) & (trusted < 1), trusted, 1)
        return Line.start(alpha)._replace(alpha=alpha)

    def after(
        self,
        rise: Array,
        slope: Array,
        resolution: Array,
        slack: tuple[float, float],
        is_long: Array,
    ) -> tuple["Line", Array, Array]:
        """The search after a trial, whether that is the best yet, and whether the search is over.

        Args:
            rise: the change in the merit from the start of the line to the trial.
            slope: the merit's slope at the start.
            resolution: a change in the merit that rounding would hide.
            slack: a good trial ends the search if the minimum lies between these multiples of it.
            is_long: whether the step still dwarfs the point, as in a vast box. It then goes on.
        """
        alpha = self.alpha
        is_best = (rise <= _ARMIJO * alpha * slope) & (rise < self.best_rise)
        bend = rise - alpha * slope
        ratio = jnp.where(bend > 0, -slope * alpha / (2 * bend), _LONGEST_EXTENSION)
        longest = jnp.where(self.trials < _MILD_TRIALS, _MILD_CUT, _SHARP_CUT).astype(rise.dtype)
        shorter = jnp.clip(ratio, _SHARPEST_CUT, longest)
        shorter = jnp.where(jnp.isfinite(rise), shorter, _SHARP_CUT)
        following = alpha * jnp.where(is_best, jnp.minimum(ratio, _LONGEST_EXTENSION), shorter)
        is_near = (slack[0] <= ratio) & (ratio <= slack[1])
        has_turned = (ratio > 1) & (self.trials > 0) & (alpha < 1)
        is_lost = (self.best_alpha > 0) | ~(-slope * following > resolution)
        is_tired = (self.trials >= _MOST_TRIALS) & (is_best | ~is_long)
        is_over = jnp.where(is_best, is_near | has_turned, is_lost) | is_tired
        best = jnp.where(is_best, alpha, self.best_alpha), jnp.where(is_best, rise, self.best_rise)
        return Line(following, *best, self.trials + 1), is_best, is_over
