"""DE that controls the population's variance (Zaharie 2003, section 3)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.algorithms.islands import islands as on_islands
from jaxde.algorithms.settings import LARGEST_F
from jaxde.aliases import Number
from jaxde.numerics.trees import pytree, static
from jaxde.operators.crossover import coin_flips
from jaxde.operators.donors import pick_donors, rows
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import mutate
from jaxde.operators.repair import REPAIRS, clip, cross_and_repair
from jaxde.operators.statistics import variance


def F_given_p(c: Array, p: Array, m: int) -> Array:
    """Eq. 7, before clipping."""
    return jnp.sqrt(jnp.maximum(m * (c - 1) + p * (2 - p), 0) / (2 * m * p))


def p_given_F(c: Array, F: Array, m: int) -> Array:
    """Eq. 8, before clipping."""
    b = m * F**2 - 1
    return jnp.where(c >= 1, -b + jnp.sqrt(jnp.maximum(b**2 - m * (1 - c), 0)), 0)


def F_given_lambda(c: Array, lam: Array, m: int) -> Array:
    """Eq. 6, solved for F."""
    return jnp.sqrt(jnp.maximum(c - (m - 1) / m * (1 - lam) ** 2, 0) / 2)


def lambda_given_F(c: Array, F: Array, m: int) -> Array:
    """Eq. 6, solved for λ."""
    return 1 - jnp.sqrt(jnp.maximum(m / (m - 1) * (c - 2 * F**2), 0))


class ZaharieState(NamedTuple):
    """One of each per coordinate."""

    F: Array
    p: Array  # her name for CR
    lam: Array


@pytree
class Zaharie(Algorithm):
    gamma: Array
    p_inf: Array
    variance_tol: Array
    F: Array | None  # the first values; None draws them from their ranges
    p: Array | None
    lam: Array | None
    adapted: str = static()
    repair: str = static()

    def default_population(self, dim: int) -> int:
        return 50

    def smallest_population(self, dim: int) -> int:
        return 3

    def _ranges(self, state: State) -> tuple[Sequence[Number], Sequence[Number]]:
        """The least and the greatest F, p and λ."""
        F_inf = jnp.sqrt(jnp.asarray(1 / len(state.x), state.x.dtype))
        return (F_inf, self.p_inf, 0), (LARGEST_F, 1, 1)

    def start(self, state: State, draws: Draws) -> ZaharieState:
        dim, given = state.space.dim, (self.F, self.p, self.lam)
        first = (
            low + draws.uniform(dim) * (high - low) if value is None else jnp.full(dim, value)
            for value, low, high in zip(given, *self._ranges(state), strict=True)
        )
        return ZaharieState(*map(jnp.asarray, first))

    def propose(self, state: State, draws: Draws) -> Proposal:
        (F, p, lam), (m, dim) = state.memory, state.x.shape
        donors = pick_donors(3, m, draws, with_target=True)  # as Theorem 1 assumes
        mutant, step = mutate(state.x, donors, F)
        if self.adapted == "F,lambda":
            mutant += lam * (state.x[state.best] - rows(state.x, donors[0]))
        mask = coin_flips(p, (m, dim), draws)
        trial = cross_and_repair(mask, mutant, state.x, state.space, draws, self.repair)
        return Proposal(trial, state.memory, step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        (F, p, lam), m, odd = state.memory, len(state.x), state.generation % 2 == 1
        ratio = variance(selection.before.x) / variance(state.x)
        c = self.gamma * jnp.where(jnp.isnan(ratio), 1, jnp.minimum(ratio, 1e12))  # eq. 4
        if self.adapted == "F":
            F = F_given_p(c, p, m)
        elif self.adapted == "F,p":
            F, p = jnp.where(odd, F_given_p(c, p, m), F), jnp.where(odd, p, p_given_F(c, F, m))
        else:
            new_F, new_lam = F_given_lambda(c, lam, m), lambda_given_F(c, F, m)
            F, lam = jnp.where(odd, new_F, F), jnp.where(odd, lam, new_lam)
        return state.replace(memory=ZaharieState(*map(clip, (F, p, lam), *self._ranges(state))))

    def converged(self, state: State) -> Array:
        """The variance has collapsed, or the first population has a single value."""
        return (variance(state.space.snap(state.x)).mean() < self.variance_tol) | state.flat

    def parameters(self, state: State) -> Array:
        """F, p and λ (first axis) of each coordinate."""
        return jnp.stack(state.memory)


def zaharie(
    gamma: Number = 1.0,
    islands: int = 1,
    *,
    adapt: str = "F,p",
    p_inf: Number = 0.01,
    F: Number | None = None,
    p: Number | None = None,
    lam: Number | None = None,
    variance_tol: Number = 1e-12,
    interval: Number = 100,
    probability: Number = 0.5,
    population: int | None = None,
    repair: str = "mirror",
) -> Algorithm:
    """Zaharie's DE, which adapts its parameters to control the population's variance.

        v = λ x_best + (1 - λ) x_r1 + F (x_r2 - x_r3),  taken with probability p by coordinate

    Each coordinate has its own F, p and λ. They are set so that recombination is expected to
    multiply its variance by c, which makes up for what the last generation lost. With m members
    and λ = 0,

        c = gamma Var(x before) / Var(x after),  2 p F² + (1 - p)² / m + (m - 1) / m = c

    D. Zaharie, "Control of population diversity and adaptation in differential evolution
    algorithms", MENDEL, 2003.

    Args:
        gamma: above 1 it keeps more variance, and converges later.
        islands: how many populations there are.
        adapt: "F,p" or "F,lambda" adapt those two in turn, and "F" adapts F alone.
        p_inf: the least p.
        F, p, lam: the first values, which are random by default. But p is 1 under "F,lambda" and
            0.5 under "F", and λ is 0 unless it is adapted.
        variance_tol: the run has converged when the mean variance of a coordinate is below this.
        interval, probability: the migration, as in `islands`.
        population: N in all, by default 50. Each of several islands has max(10, 60 / islands).
        repair: as in `competitive`.

    Example:
        >>> algorithm = jaxde.algorithms.zaharie(gamma=1.25)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    adapt = checks.choice("value of adapt", adapt, ("F,p", "F,lambda", "F"))
    if lam is not None and adapt != "F,lambda":
        raise ValueError("lam needs adapt='F,lambda': the other rules assume that it is 0")
    p = {"F,p": None, "F,lambda": 1.0, "F": 0.5}[adapt] if p is None else p
    lam = lam if adapt == "F,lambda" else 0.0
    count = checks.count("islands", islands, 1)
    one = Zaharie(
        name="zaharie",
        population=population_option(population, 3) if count == 1 else max(10, 60 // count),
        gamma=checks.number("gamma", gamma, 1e-3, 1e3),
        p_inf=checks.number("p_inf", p_inf, 1e-4, 1),
        variance_tol=checks.number("variance_tol", variance_tol, 0),
        F=None if F is None else checks.number("F", F, 0, LARGEST_F),
        p=None if p is None else checks.number("p", p, 1e-4, 1),
        lam=None if lam is None else checks.number("lam", lam, 0, 1),
        adapted=adapt,
        repair=checks.choice("repair", repair, REPAIRS),
    )
    if count == 1:
        return one
    return on_islands(one, count, interval, probability, population=population)
