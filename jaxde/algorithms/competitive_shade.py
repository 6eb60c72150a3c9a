"""Competitive SHADE, the recipe behind `auto`."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.algorithms.stopping import Settling
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree, static
from jaxde.operators import eigen, roulette
from jaxde.operators.adaptation import draw_CR, draw_F, gain_weights, lehmer_mean
from jaxde.operators.archive import Archive, toward_pbest
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import rows
from jaxde.operators.mutation import elite
from jaxde.operators.repair import repair


class Lessons(NamedTuple):
    means: Array
    uses: Array
    wins: Array
    choice: Array
    F: Array
    CR: Array
    axes: Any
    archive: Any
    settling: Settling
    centre: Any


@pytree
class CoShade(Algorithm):
    t: dict
    rounds: int = static(4)
    H: int = static(2)

    searches_plateaus: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return 10 + 2 * dim

    def start(self, state: State, draws: Draws) -> Lessons:
        zeros, t = jnp.zeros_like(state.fitness.value), self.t
        means = jnp.stack(
            [jnp.stack([t["F0"], t["CRa"]])] + [jnp.stack([t["F0"], t["CRe"]])] * (self.H - 1)
        )
        ones = jnp.ones(self.H, zeros.dtype)
        return Lessons(
            means,
            ones,
            ones,
            zeros.astype(jnp.int32),
            zeros,
            zeros,
            eigen.Axes.start(state.x),
            Archive.empty(2 * len(zeros), state.x),
            Settling.start(state),
            state.x[0],
        )

    def propose(self, state: State, draws: Draws) -> Proposal:
        m, (size, dim), t = state.memory, state.x.shape, self.t
        draws.prepare(8 * size + (size * dim + 1) // 2)
        rate = (m.wins / m.uses + 1e-9) ** t["pow"]
        choice = roulette.spin_shares(rate / rate.sum() + t["floor"], draws.words(size))
        mean_F, mean_CR = rows(m.means, choice).T
        F, CR = draw_F(mean_F, draws), draw_CR(mean_CR, draws)
        order = state.fitness.order()
        pbest = rows(order, draws.below(elite(t["p"], size), size))
        step = toward_pbest(state.x, state.size, m.archive, pbest, F * t["pull"], F, draws)
        if self.H > 2:
            w = jnp.maximum(
                jnp.log(t["mu"] * size + 0.5) - jnp.log(jnp.arange(1, size + 1, dtype=F.dtype)), 0
            )
            centre = (rows(state.x, order) * (w / w.sum())[:, None]).sum(0)
            drift = centre - m.centre
            other = (
                toward_pbest(state.x, state.size, m.archive, pbest, F * 0, F, draws)
                + (centre - state.x)
                + t["mom"] * drift * (2 * draws.uniform(size, 1))
            )
            step = jnp.where((choice == 2)[:, None], other, step)
            m = m._replace(
                centre=jnp.where(state.generation <= 1, centre, m.centre + t["lag"] * drift)
            )
        mask = binomial_mask(CR, dim, draws)
        move = jnp.where(
            (choice > 0)[:, None], m.axes.cross(mask, step, state.space), jnp.where(mask, step, 0)
        )
        y = state.x + move
        trial = jnp.where(
            draws.uniform(size, 1) < t["clip"],
            repair("clip", y, state.x, state.space, draws),
            repair("midpoint", y, state.x, state.space, draws),
        )
        return Proposal(trial, m._replace(choice=choice, F=F, CR=CR), step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        m, won, t, size = state.memory, selection.improved, self.t, len(state.x)
        own = m.choice == jnp.arange(self.H, dtype=jnp.int32)[:, None]
        g = jnp.where(won, gain_weights(selection.gain, won) ** t["gpow"], 0)
        weights = jnp.where(own, g, 0)
        new = jnp.stack(
            [
                lehmer_mean(m.F, weights),
                t["leh"] * lehmer_mean(m.CR, weights)
                + (1 - t["leh"]) * (weights * m.CR).sum(1) / weights.sum(1),
            ],
            1,
        )
        means = jnp.where(
            jnp.isnan(new), m.means, m.means + jnp.stack([t["cF"], t["cCR"]]) * (new - m.means)
        )
        means = jnp.maximum(means, jnp.stack([t["Fmin"], t["Fmin"] * 0]))
        uses = t["keep"] * m.uses + own.sum(1, dtype=jnp.int32)
        wins = t["keep"] * m.wins + jnp.where(own & won, g ** t["wpow"], 0).sum(1)
        ranked = rows(state.x, state.fitness.order())
        top = jnp.arange(size) < t["top"] * size
        centre = jnp.where(top[:, None], ranked, 0).sum(0) / top.sum()
        dev = jnp.where(top[:, None], ranked - centre, 0)
        moves = jnp.where(won[:, None], state.x - selection.before.x, 0) * t["moves"]
        axes = m.axes.learn(jnp.concatenate([dev, moves]), state.space, t["rate"], self.rounds)
        archive = m.archive.add(
            selection.before.x, won, (t["arc"] * size).astype(jnp.int32), draws, spare_new=True
        )
        return state.replace(
            memory=m._replace(
                means=means,
                uses=uses,
                wins=wins,
                axes=axes,
                archive=archive,
                settling=m.settling.after(selection.before),
            )
        )

    def converged(self, state: State) -> Array:
        return state.memory.settling.is_over(state)

    def choices(self, state: State) -> tuple[Array, int]:
        return state.memory.choice, self.H
