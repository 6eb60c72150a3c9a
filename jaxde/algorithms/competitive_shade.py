"""Competitive SHADE, the recipe behind `auto`: three strategies compete by their success rates.

0  toward pbest, crossed along the axes         for separable problems
1  toward pbest, crossed along the eigenvectors for rotated ones
2  around the better half's centre, and on along its drift, crossed along the eigenvectors
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.resampling import Resampling
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.algorithms.stopping import Settling
from jaxde.numerics.hints import stored
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree
from jaxde.operators import eigen, roulette
from jaxde.operators.adaptation import draw_CR, draw_F, gain_weights, lehmer_mean
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import distinct, rows
from jaxde.operators.mutation import elite
from jaxde.operators.repair import repair
from jaxde.operators.statistics import rank_weights

_FIRST_MEANS = [(0.6, 0.3), (0.6, 0.7), (0.6, 0.7)]  # of F and CR, by strategy
_LEARNING = (0.15, 0.2)  # of those means
_LOWEST_MEANS = (0.5, 0.0)  # a smaller F collapses the population before it has arrived
_MEMORY = 0.8  # the weight of earlier generations in the success rates
_LEAST_SHARE = 0.02
_LONGEST_LEAD = 5  # in drifts of the centre
_SHAPE_LEARNING = 0.07
_JACOBI_ROUNDS = 2


class Lessons(NamedTuple):
    means: Array
    uses: Array
    wins: Array
    choice: Array  # by trial
    controls: Array  # F and CR, by trial
    centre: Array  # of the population that made the trials
    last_centre: Array
    axes: eigen.Axes | None
    settling: Settling


@pytree
class CoShade(Algorithm):
    p: Any

    searches_plateaus: ClassVar[bool] = True
    episodes: ClassVar[int] = 3
    small_percent: ClassVar[int] = 25

    def default_population(self, dim: int) -> int:
        return 10 + 2 * dim

    def grown(self, dim: int, factor: int) -> Algorithm:
        """Three restarts follow the trend of a rugged landscape; the later ones are DE again."""
        if factor < 16 and dim <= eigen.LARGEST_DIM:
            return Resampling(name=self.name, population=min(2 * factor, 8) * self.size(dim))
        return super().grown(dim, min(factor, 8))

    def start(self, state: State, draws: Draws) -> Lessons:
        size, dtype = len(state.x), state.x.dtype
        return Lessons(
            means=jnp.array(_FIRST_MEANS, dtype),
            uses=jnp.ones(3, dtype),
            wins=jnp.ones(3, dtype),
            choice=jnp.zeros(size, jnp.int32),
            controls=jnp.zeros((2, size), dtype),
            centre=state.x[0],
            last_centre=state.x[0],
            axes=eigen.Axes.start(state.x) if state.space.dim <= eigen.LARGEST_DIM else None,
            settling=Settling.start(state),
        )

    def propose(self, state: State, draws: Draws) -> Proposal:
        lessons, x, (size, dim) = state.memory, state.x, state.x.shape
        draws.prepare(9 * size + (size * dim + 1) // 2)
        merit = (lessons.wins / lessons.uses + 1e-9) ** 2
        choice = roulette.spin_shares(merit / merit.sum() + _LEAST_SHARE, draws.words(size))
        mean_F, mean_CR = rows(lessons.means, choice).T
        F, CR = draw_F(mean_F, draws), draw_CR(mean_CR, draws)

        order = state.fitness.order()
        centre = stored(
            x[0] + (rank_weights(size, x.dtype)[:, None] * (rows(x, order) - x[0])).sum(0)
        )
        drift = jnp.where(lessons.settling.first_spread > 0, centre - lessons.last_centre, 0)
        pbest = rows(order, draws.below(elite(self.p, size), size))
        donors = distinct(draws.words(2, size), size, [jnp.arange(size, dtype=jnp.int32)])
        pbest, r1, r2 = (rows(x, index) for index in stored(jnp.stack([pbest, *donors])))
        ahead = centre + stored(_LONGEST_LEAD * draws.uniform(size))[:, None] * drift
        pull = jnp.where((choice == 2)[:, None], ahead - x, F[:, None] * (pbest - x))
        step = stored(pull + F[:, None] * (r1 - r2))

        mask = stored(binomial_mask(CR, dim, draws))
        move = jnp.where(mask, step, 0)
        if lessons.axes is not None:
            move = jnp.where(
                (choice > 0)[:, None], lessons.axes.cross(mask, step, state.space), move
            )
        lessons = lessons._replace(choice=choice, controls=jnp.stack([F, CR]), centre=centre)
        return Proposal(repair("midpoint", x + move, x, state.space, draws), lessons, step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        lessons, before, won = state.memory, selection.before, selection.improved
        F, CR = lessons.controls
        own = lessons.choice == jnp.arange(3, dtype=jnp.int32)[:, None]
        weights = jnp.where(own, gain_weights(selection.gain, won), 0)
        found = jnp.stack([lehmer_mean(F, weights), (weights * CR).sum(1) / weights.sum(1)], 1)
        means = lessons.means + jnp.array(_LEARNING, F.dtype) * (found - lessons.means)
        means = jnp.maximum(means, jnp.array(_LOWEST_MEANS, F.dtype))
        axes = lessons.axes
        if axes is not None:
            axes = axes.learn(
                state.x - lessons.centre, state.space, _SHAPE_LEARNING, _JACOBI_ROUNDS
            )
        lessons = lessons._replace(
            means=jnp.where(jnp.isnan(found), lessons.means, means),
            uses=_MEMORY * lessons.uses + own.sum(1, dtype=jnp.int32) + 1e-9,
            wins=_MEMORY * lessons.wins + (own & won).sum(1, dtype=jnp.int32),
            last_centre=lessons.centre,
            axes=axes,
            settling=lessons.settling.after(before),
        )
        return state.replace(memory=lessons)

    def converged(self, state: State) -> Array:
        return state.memory.settling.is_over(state)

    def stalled(self, state: State) -> Array:
        return state.memory.settling.is_stalled(state)

    def choices(self, state: State) -> tuple[Array, int]:
        return state.memory.choice, 3

    def parameters(self, state: State) -> Array:
        """The means of F and CR (last axis) of each strategy."""
        return state.memory.means


def coshade(*, p: Any = 0.1, population: int | None = None) -> CoShade:
    """Competitive SHADE. `p` is the share of the population that can be pbest."""
    size = population_option(population, 4)
    return CoShade(name="coshade", population=size, ties=True, p=checks.number("p", p, 0, 1))
