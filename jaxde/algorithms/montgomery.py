"""The idea that Montgomery (2009) closes on: drop large difference vectors once they do not pay."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.competition import Competitive, Contest
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import choose, pytree
from jaxde.operators.donors import rows
from jaxde.operators.mutation import mutate
from jaxde.operators.statistics import lengths

_REDRAWS = 3
_PROBES = 0.1  # the share of trials that go on testing large vectors
_MEMORY = 0.9  # the weight of earlier generations
_UNPAID = 0.25  # large vectors have stopped paying below this share of the small ones' success rate


class Payoff(NamedTuple):
    large: Array  # by trial
    uses: Array  # of small and of large vectors, smoothed
    wins: Array


@pytree
class AvoidingLarge(Competitive):
    threshold: Any

    def start(self, state: State, draws: Draws) -> Contest:
        zeros = jnp.zeros(2, state.x.dtype)
        payoff = Payoff(jnp.zeros(len(state.x), bool), zeros, zeros)
        return super().start(state, draws)._replace(payoff=payoff)

    def _is_large(self, state: State, step: Any) -> Array:
        return lengths(step, state.space.low, state.space.high) > self.threshold

    def members(self, state: State, contest: Contest, draws: Draws) -> list[Array]:
        F = rows(contest.F, contest.choice)[:, None]
        small_rate, large_rate = contest.payoff.wins / contest.payoff.uses
        avoids = (large_rate < _UNPAID * small_rate) & (draws.uniform(len(F)) > _PROBES)
        members = super().members(state, contest, draws)
        for _ in range(_REDRAWS):
            again = avoids & self._is_large(state, mutate(state.x, members, F)[1])
            members = choose(again, super().members(state, contest, draws), members)
        return members

    def propose(self, state: State, draws: Draws) -> Proposal:
        trial, contest, step = super().propose(state, draws)
        payoff = contest.payoff._replace(large=self._is_large(state, step))
        return Proposal(trial, contest._replace(payoff=payoff), step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        large, uses, wins = state.memory.payoff
        kinds = jnp.stack([~large, large])
        uses = _MEMORY * uses + kinds.sum(1, dtype=jnp.int32)
        wins = _MEMORY * wins + (kinds & selection.improved).sum(1, dtype=jnp.int32)
        state = state.replace(memory=state.memory._replace(payoff=Payoff(large, uses, wins)))
        return super().adapt(state, selection, draws)


def avoid_large(algorithm: Competitive, threshold: Any = 0.2) -> AvoidingLarge:
    """`de` or a competitive algorithm that redraws large difference vectors while they fail.

    A vector is large if, scaled by F, it is longer than `threshold` diagonals of the box.
    """
    if type(algorithm) is not Competitive:
        raise ValueError(f"avoid_large needs de() or a competitive algorithm, not {algorithm!r}")
    fields: dict[str, Any] = vars(algorithm) | {"name": f"{algorithm.name}_avoiding_large"}
    return AvoidingLarge(**fields, threshold=checks.number("threshold", threshold, 0, 1))
