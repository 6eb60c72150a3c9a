"""A global line search along all coordinates at once, for an objective that is a sum over them.

Each coordinate has a table of positions, with their values relative to its best one. A round tries
one new position for each, by STEP (Swarzberg, Seront and Bersini 1994) or by a parabola through
three neighbours (Baudiš and Pošík 2015). The next round starts from all gains together, which tests
whether they add up.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.descents.brief import Found
from jaxde.descents.excursion import Excursion, Setting
from jaxde.inputs.objectives.objective import Measured
from jaxde.operators.repair import clip, spread_over
from jaxde.run.task import Hints, Task

_BLIND_ROUNDS = 8  # without any gain, after which it gives up
_AMBITION = 1e-4  # the gain that is sought, as a share of a typical value in the table
_ADDITIVE = 1e-3  # how closely the gains must add up
_ROUNDS_PER_ROW = 4  # the tables take about the memory of a point for so many rounds
_SPLIT_FROM, _SPLIT_RANGE = 0.4, 0.2  # near an interval's middle, but on no grid of the objective's
_PARABOLA_PERIOD = 4  # one round in so many is STEP's alone, so that the search stays global


class _Tables(NamedTuple):
    x: Array
    positions: Array  # (D, rounds + 1), rising. Unused places hold the upper bound.
    heights: Array
    rounds: Array
    expected: Array  # the value at `x`, if the gains add up
    gained: Array  # in the last round
    largest: Array  # of the values so far, which sets the size of their rounding errors
    has_gained: Array
    is_separable: Array


def _at(table: Array, column: Array) -> Array:
    return jnp.take_along_axis(table, column[:, None], 1)[:, 0]


@dataclasses.dataclass(frozen=True)
class Coordinates(Excursion):
    rounds: int

    def hints(self, task: Task) -> Hints:
        rows = task.space.dim + self.rounds // _ROUNDS_PER_ROW
        return Hints(rows, is_short=True, is_usual=False)

    def start(self, setting: Setting) -> _Tables:
        space, no = setting.space, jnp.array(False)
        x = spread_over(space, setting.draws(jnp.int32(self.rounds + 1)).uniform(space.dim))
        positions = jnp.where(np.arange(self.rounds + 1) == 0, x[:, None], space.high[:, None])
        zero = jnp.zeros((), x.dtype)
        return _Tables(
            x=x,
            positions=positions,
            heights=jnp.zeros_like(positions),
            rounds=jnp.int32(0),
            expected=zero,
            gained=zero,
            largest=zero,
            has_gained=no,
            is_separable=~no,
        )

    def points(self, setting: Setting, own: _Tables, nfev: Array) -> tuple[Array, Array]:
        space, t = setting.space, own.positions
        is_used = np.arange(self.rounds + 1, dtype=np.int32) <= own.rounds
        # The scale of the heights is read well inside the box, since they may be huge at its ends.
        typical = _at(own.heights, jnp.full(space.dim, own.rounds // 8 + 1))
        typical = jnp.minimum(typical, _at(own.heights, jnp.full(space.dim, own.rounds * 7 // 8)))
        typical = jnp.where(typical > 0, typical, own.heights.max(1))
        heights = own.heights / jnp.where(typical > 0, typical, 1)[:, None]
        lengths = (t[:, 1:] - t[:, :-1]) / space.widths[:, None]

        # STEP: split the interval in which the flattest parabola could reach below the best value.
        roots = jnp.sqrt(heights + _AMBITION)
        ease = jnp.where(is_used[1:], lengths / (roots[:, 1:] + roots[:, :-1]), 0)
        easiest = jnp.argmax(ease, 1).astype(jnp.int32)
        share = _SPLIT_FROM + _SPLIT_RANGE * setting.draws(own.rounds).uniform(space.dim)
        split = _at(t, easiest) + share * _at(lengths, easiest) * space.widths

        slopes = (heights[:, 1:] - heights[:, :-1]) / lengths
        left, right, span = slopes[:, :-1], slopes[:, 1:], lengths[:, :-1] + lengths[:, 1:]
        bend = (right - left) / span
        shift = -(left / bend + lengths[:, :-1]) / 2
        is_valley = is_used[2:] & (left < 0) & (right > 0) & (bend < jnp.inf)
        depth = jnp.where(is_valley, bend * shift**2 - heights[:, 1:-1], 0)
        deepest = jnp.argmax(depth, 1).astype(jnp.int32)
        vertex = _at(t, deepest + 1) + _at(shift, deepest) * space.widths

        is_promising = (_at(depth, deepest) > _AMBITION) & (own.rounds % _PARABOLA_PERIOD > 0)
        new = jnp.where(is_promising, vertex, split)
        # The first two rounds try the bounds.
        new = jnp.where(own.rounds < 2, jnp.where(own.rounds == 0, space.low, space.high), new)
        moved = np.eye(space.dim + 1, space.dim, -1, bool) & space.free & (own.rounds < self.rounds)
        points = jnp.where(moved, clip(new, space.low, space.high), own.x)
        return points, moved.any(1) | (np.arange(len(points)) == 0)

    def learn(
        self, setting: Setting, own: _Tables, points: Array, live: Array, seen: Measured
    ) -> tuple[_Tables, Array]:
        value, new = seen.fitness.value[0], points[1:].diagonal()
        rises = jnp.where(live[1:], seen.fitness.value[1:] - value, 0)
        rises = jnp.where(jnp.isfinite(rises), rises, own.heights.max(1))
        gains = jnp.maximum(-rises, 0)

        def inserted(table: Array, entry: Array) -> Array:
            is_before = own.positions < new[:, None]
            is_here = jnp.pad(is_before[:, :-1], ((0, 0), (1, 0)), constant_values=True)
            later = jnp.where(is_here, entry[:, None], jnp.roll(table, 1, 1))
            return jnp.where(is_before, table, later)

        largest = jnp.maximum(own.largest, abs(value))
        rounding = 4 * float(jnp.finfo(value.dtype).eps) * largest * len(new)
        adds_up = abs(value - own.expected) <= _ADDITIVE * own.gained + rounding
        gained = gains.sum()
        has_gained = own.has_gained | (gained > 0)
        is_blind = ~has_gained & (own.rounds >= _BLIND_ROUNDS)
        after = _Tables(
            x=jnp.where(gains > 0, new, own.x),
            positions=inserted(own.positions, new),
            heights=inserted(own.heights, rises) + gains[:, None],
            rounds=own.rounds + 1,
            expected=value - gained,
            gained=gained,
            largest=largest,
            has_gained=has_gained,
            is_separable=(adds_up | (own.rounds == 0)) & ~is_blind,
        )
        return after, after.is_separable & (own.rounds < self.rounds)

    def conclude(self, setting: Setting, own: _Tables, best: Found) -> Found:
        return best._replace(is_futile=~own.is_separable)

    def wants_a_descent(self, setting: Setting, found: Found) -> Array:
        return ~found.is_futile
