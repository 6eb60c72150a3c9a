"""The idea that Montgomery (2009) closes on: drop large difference vectors once they do not pay."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.competitive import CompetitionState, Competitive
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.aliases import Number
from jaxde.numerics.trees import choose, pytree
from jaxde.operators.donors import rows
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import mutate
from jaxde.operators.statistics import lengths

_REDRAWS = 3
_PROBES = 0.1  # the share of trials that go on testing large vectors
_MEMORY = 0.9  # the weight of earlier generations
_UNPAID = 0.25  # large vectors have stopped paying below this share of the small ones' success rate


class AvoidLargeState(NamedTuple):
    competition: CompetitionState
    large: Array  # by trial
    uses: Array  # of small and of large vectors, smoothed
    wins: Array


def _competition_alone(state: State) -> State:
    return state.replace(memory=state.memory.competition)


@pytree
class AvoidLarge(Competitive):
    threshold: Array

    def start(self, state: State, draws: Draws) -> AvoidLargeState:
        zeros, none = jnp.zeros(2, state.x.dtype), jnp.zeros(len(state.x), bool)
        return AvoidLargeState(super().start(state, draws), none, zeros, zeros)

    def _is_large(self, state: State, step: Array) -> Array:
        return lengths(step, state.space.low, state.space.high) > self.threshold

    def members(self, state: State, memory: CompetitionState, draws: Draws) -> list[Array]:
        F = rows(memory.F, memory.choice)[:, None]
        small_rate, large_rate = state.memory.wins / state.memory.uses
        avoids = (large_rate < _UNPAID * small_rate) & (draws.uniform(len(F)) > _PROBES)
        members = super().members(state, memory, draws)
        for _ in range(_REDRAWS):
            again = avoids & self._is_large(state, mutate(state.x, members, F)[1])
            members = choose(again, super().members(state, memory, draws), members)
        return members

    def propose(self, state: State, draws: Draws) -> Proposal:
        trial, competition, step = self.compete(state, state.memory.competition, draws)
        memory = state.memory._replace(competition=competition, large=self._is_large(state, step))
        return Proposal(trial, memory, step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        _, large, uses, wins = state.memory
        kinds = jnp.stack([~large, large])
        uses = _MEMORY * uses + kinds.sum(1, dtype=jnp.int32)
        wins = _MEMORY * wins + (kinds & selection.improved).sum(1, dtype=jnp.int32)
        competition = super().adapt(_competition_alone(state), selection, draws).memory
        return state.replace(memory=AvoidLargeState(competition, large, uses, wins))

    def choices(self, state: State) -> tuple[Array, int]:
        return super().choices(_competition_alone(state))

    def parameters(self, state: State) -> Array:
        return super().parameters(_competition_alone(state))


def avoid_large(algorithm: Competitive, threshold: Number = 0.2) -> AvoidLarge:
    """An algorithm that draws its donors again when their difference vector is large.

    It does so only while large vectors succeed under a quarter as often as small ones, at most
    three times for a trial, and not for a tenth of the trials. A vector is large if

        |F (x_r2 - x_r3)| > threshold |high - low|

    The idea is from J. Montgomery, "Differential evolution: difference vectors and movement in
    solution space", IEEE Congress on Evolutionary Computation, 2009. The rule is ours.

    Args:
        algorithm: `de()` or a competitive algorithm, such as `debr18()`.
        threshold: the length above which a vector is large, in diagonals of the box.

    Example:
        >>> algorithm = jaxde.algorithms.avoid_large(jaxde.algorithms.de())
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    if type(algorithm) is not Competitive:
        raise ValueError(f"avoid_large needs de() or a competitive algorithm, not {algorithm!r}")
    fields: dict[str, Any] = vars(algorithm) | {"name": f"{algorithm.name}_avoiding_large"}
    return AvoidLarge(**fields, threshold=checks.number("threshold", threshold, 0, 1))
