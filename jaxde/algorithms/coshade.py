"""Competitive SHADE: three strategies compete by their success rates.

0  toward pbest, crossed along the axes         for separable problems
1  toward pbest, crossed along the eigenvectors for rotated ones
2  ahead of the better half's centre, crossed along the eigenvectors

What follows an episode is in run/agreement.py.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.hooks import Needs
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.algorithms.resampling import Resampling
from jaxde.algorithms.settling import Settling
from jaxde.aliases import Number
from jaxde.numerics.trees import pytree
from jaxde.operators import eigen
from jaxde.operators.adaptation import draw_CR, draw_F, gain_weights, lehmer_mean
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import per_member, pick_donors, pick_pbest, rows
from jaxde.operators.draws import Draws
from jaxde.operators.repair import repair_bounds
from jaxde.operators.roulette import pick_by_weight
from jaxde.operators.statistics import weighted_centre

_FIRST_MEANS = [(0.6, 0.3), (0.6, 0.7), (0.6, 0.7)]  # of F and CR, by strategy
_LEARNING = (0.15, 0.2)  # of those means
_LOWEST_MEANS = (0.5, 0.0)  # a smaller F collapses the population before it has arrived
_MEMORY = 0.8  # the weight of earlier generations in the success rates
_LEAST_SHARE = 0.02
_LONGEST_LEAD = 5  # how far ahead strategy 2 samples, in steps of the centre
_SHAPE_LEARNING = 0.07
_JACOBI_ROUNDS = 2


class CoShadeState(NamedTuple):
    means: Array  # of F and CR, by strategy
    uses: Array  # by strategy, smoothed over the generations
    wins: Array
    choice: Array  # by trial
    controls: Array  # F and CR, by trial
    centre: Array  # of the population that made the trials
    last_centre: Array
    axes: eigen.Axes | None
    settling: Settling


@pytree
class CoShade(Algorithm):
    p: Array

    searches_plateaus: ClassVar[bool] = True

    def needs(self) -> Needs:
        return Needs(policy="agreement")

    def default_population(self, dim: int) -> int:
        return 10 + 2 * dim

    def grown(self, dim: int, factor: int) -> Algorithm:
        """For restarts. Three sizes follow a rugged landscape's trend, and the last is DE again."""
        size = self.size(dim)
        if factor < 16 and dim <= eigen.LARGEST_DIM:
            return Resampling(name=self.name, population=min(2 * factor, 8) * size)
        return super().grown(dim, min(factor, 8))

    def stalled(self, state: State) -> Array:
        return state.memory.settling.is_stalled(state)

    def start(self, state: State, draws: Draws) -> CoShadeState:
        size, dtype = len(state.x), state.x.dtype
        return CoShadeState(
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
        memory, x, (size, dim) = state.memory, state.x, state.x.shape
        merit = (memory.wins / memory.uses + 1e-9) ** 2
        choice = pick_by_weight(merit / merit.sum() + _LEAST_SHARE, size, draws)
        mean_F, mean_CR = rows(memory.means, choice).T
        F, CR = draw_F(mean_F, draws), draw_CR(mean_CR, draws)

        order = state.fitness.order()
        centre = weighted_centre(x, order)
        drift = jnp.where(memory.settling.first_spread > 0, centre - memory.last_centre, 0)
        pbest = rows(x, pick_pbest(order, self.p, draws))
        r1, r2 = (rows(x, index) for index in pick_donors(2, size, draws))
        ahead = centre + per_member(_LONGEST_LEAD * draws.uniform(size)) * drift
        pull = jnp.where((choice == 2)[:, None], ahead - x, F[:, None] * (pbest - x))
        step = pull + F[:, None] * (r1 - r2)

        mask = binomial_mask(CR, dim, draws)
        move = eigen.cross_along(memory.axes, choice > 0, mask, step, state.space)
        trial = repair_bounds(x + move, x, state.space, draws, method="midpoint")
        notes = {"choice": choice, "controls": jnp.stack([F, CR]), "centre": centre}
        return Proposal(trial, memory._replace(**notes), step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        memory, before, won = state.memory, selection.before, selection.improved
        F, CR = memory.controls
        own = memory.choice == jnp.arange(3, dtype=jnp.int32)[:, None]
        weights = jnp.where(own, gain_weights(selection.gain, won), 0)
        found = jnp.stack([lehmer_mean(F, weights), (weights * CR).sum(1) / weights.sum(1)], 1)
        means = memory.means + jnp.array(_LEARNING, F.dtype) * (found - memory.means)
        means = jnp.maximum(means, jnp.array(_LOWEST_MEANS, F.dtype))
        axes = memory.axes
        if axes is not None:
            axes = axes.learn(state.x - memory.centre, state.space, _SHAPE_LEARNING, _JACOBI_ROUNDS)
        memory = memory._replace(
            means=jnp.where(jnp.isnan(found), memory.means, means),
            uses=_MEMORY * memory.uses + own.sum(1, dtype=jnp.int32) + 1e-9,
            wins=_MEMORY * memory.wins + (own & won).sum(1, dtype=jnp.int32),
            last_centre=memory.centre,
            axes=axes,
            settling=memory.settling.after(before),
        )
        return state.replace(memory=memory)

    def converged(self, state: State) -> Array:
        """The population has shrunk to a point, in several episodes that agree."""
        return state.memory.settling.is_over(state)

    def choices(self, state: State) -> tuple[Array, int]:
        return state.memory.choice, 3

    def parameters(self, state: State) -> Array:
        """The means of F and CR (last axis) of each strategy."""
        return state.memory.means


def coshade(*, p: Number = 0.1, population: int | None = None) -> CoShade:
    """Competitive SHADE: three strategies compete, and each learns its own F and CR.

        v = x + F (x_pbest - x) + F (x_r1 - x_r2)    crossed along the axes
        v = x + F (x_pbest - x) + F (x_r1 - x_r2)    crossed along the population's eigenvectors
        v = m + 5 U (m - m_before) + F (x_r1 - x_r2)  likewise

    m is the weighted centre of the better half, and U is uniform in (0, 1). A strategy's share of
    the trials follows the square of its recent success rate. Its stop rule does not depend on the
    objective's scale or offset, and a run repeats itself until three episodes agree.

    The recipe is ours, and docs/algorithms.md describes it. It joins the competition of Tvrdík
    (2007), the adaptation of Tanabe and Fukunaga (2014) and the eigenvector crossover of Wang, Li,
    Huang and Li (2014).

    Args:
        p: the share of the population that can be pbest.
        population: N, by default 10 + 2 D.

    Example:
        >>> algorithm = jaxde.algorithms.coshade()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    size = population_option(population, 4)
    return CoShade(name="coshade", population=size, ties=True, p=checks.number("p", p, 0, 1))
