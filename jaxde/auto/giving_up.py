"""When a population is stopped before its own stop rule fires."""

from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import State
from jaxde.algorithms.coshade import CoShade
from jaxde.algorithms.resampling import Sampling
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.outcome import Outcome

_NOISE_BAND = 4  # in units of noise: values this close cannot be ranked by single draws
_Watchful = CoShade | Sampling  # these keep track of their own progress


def gives_up(contest: Contest, method: Algorithm, state: State, earlier: Outcome) -> Array:
    """`earlier` is the run as it was before this population.

    It is not asked about a population that is about to be drawn anew, as one is while its values
    are all equal or none is finite. That goes on until its allowance is spent.
    """
    now: Standings = earlier.memory
    is_in_vain = (
        is_outdone(now, state)
        | is_lost_in_noise(contest, now, state)
        | must_yield_the_reserve(contest, method, state, earlier)
    )
    is_refining = now.contender == contest.row("refinement")  # the reserve is meant for that
    is_opening = earlier.episodes == 0  # which is one population, and no search
    return (is_in_vain & ~is_refining) | has_stalled(method, state) | is_opening


def lags(state: State, earlier: Outcome) -> Array:
    best = state.best_fitness
    return earlier.fitness.beats(best) & (earlier.fitness.value != best.value)


def is_outdone(now: Standings, state: State) -> Array:
    """It is too far behind the leader for its spread, or has gathered at the leader's place."""
    best = state.best_fitness
    return best.feasible & now.brief.rival.outdoes(state.space, state.x, best.value, state.spread)


def is_lost_in_noise(contest: Contest, now: Standings, state: State) -> Array:
    """Its values differ by no more than noise, and are not clearly below the leader's."""
    band = _NOISE_BAND * now.noise
    return (state.spread < band) & (state.best_fitness.value > now.brief.rival.value - band)


def must_yield_the_reserve(
    contest: Contest, method: Algorithm, state: State, earlier: Outcome
) -> Array:
    """Only the reserve is left, and there is a point that needs it for its refinement."""
    now: Standings = earlier.memory
    is_late = contest.left(earlier) - state.nfev <= contest.reserve(earlier)
    if isinstance(method, Sampling):  # one that leads is the best refinement there is
        is_needed = (lags(state, earlier) & now.is_rough) | now.is_noisy
    else:
        is_needed = ~lags(state, earlier) | now.is_rough
    return is_late & (state.generation > 1) & is_needed


def has_stalled(method: Algorithm, state: State) -> Array | bool:
    """By the method's own measure, it has long made no progress."""
    return isinstance(method, _Watchful) and state.best_fitness.feasible & method.stalled(state)
