"""DE that controls the population's variance (Zaharie 2003, section 3)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms import island_model
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.settings import LARGEST_F
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.numerics.hints import stored
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree, static
from jaxde.operators.crossover import coin_flips
from jaxde.operators.donors import distinct, rows
from jaxde.operators.mutation import mutate
from jaxde.operators.repair import REPAIRS, clip, repair
from jaxde.operators.statistics import variance


def F_given_p(c: Any, p: Any, m: int) -> Array:
    """Eq. 7, before clipping."""
    return jnp.sqrt(jnp.maximum(m * (c - 1) + p * (2 - p), 0) / (2 * m * p))


def p_given_F(c: Any, F: Any, m: int) -> Array:
    """Eq. 8, before clipping."""
    b = m * F**2 - 1
    return jnp.where(c >= 1, -b + jnp.sqrt(jnp.maximum(b**2 - m * (1 - c), 0)), 0)


def F_given_lambda(c: Any, lam: Any, m: int) -> Array:
    """Eq. 6, solved for F."""
    return jnp.sqrt(jnp.maximum(c - (m - 1) / m * (1 - lam) ** 2, 0) / 2)


def lambda_given_F(c: Any, F: Any, m: int) -> Array:
    """Eq. 6, solved for λ."""
    return 1 - jnp.sqrt(jnp.maximum(m / (m - 1) * (c - 2 * F**2), 0))


class Parameters(NamedTuple):
    """One of each per coordinate."""

    F: Any
    p: Any
    lam: Any


@pytree
class Zaharie(Algorithm):
    gamma: Any
    p_inf: Any
    variance_tol: Any
    F: Any  # the first values; None draws them from their ranges
    p: Any
    lam: Any
    adapted: str = static()
    repair: str = static()

    def default_population(self, dim: int) -> int:
        return 50

    def smallest_population(self, dim: int) -> int:
        return 3

    def _ranges(self, state: State) -> tuple[Parameters, Parameters]:
        F_inf = jnp.sqrt(jnp.asarray(1 / len(state.x), state.x.dtype))
        return Parameters(F_inf, self.p_inf, 0), Parameters(LARGEST_F, 1, 1)

    def start(self, state: State, draws: Draws) -> Parameters:
        dim, given = state.space.dim, (self.F, self.p, self.lam)
        first = (
            low + draws.uniform(dim) * (high - low) if value is None else jnp.full(dim, value)
            for value, low, high in zip(given, *self._ranges(state), strict=True)
        )
        return Parameters(*first)

    def propose(self, state: State, draws: Draws) -> Proposal:
        (F, p, lam), (m, dim) = state.memory, state.x.shape
        draws.prepare(3 * m + (m * dim + 1) // 2)
        donors = distinct(draws.words(3, m), m)  # Theorem 1 lets the target be a donor
        mutant, step = mutate(state.x, donors, F)
        if self.adapted == "F,lambda":
            mutant += lam * (state.x[state.best] - rows(state.x, stored(donors[0])))
        mask = coin_flips(p, (m, dim), draws)
        mutant = repair(self.repair, mutant, state.x, state.space, draws)
        return Proposal(jnp.where(mask, mutant, state.x), state.memory, step)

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
        return state.replace(memory=Parameters(*map(clip, (F, p, lam), *self._ranges(state))))

    def converged(self, state: State) -> Array:
        """The variance has collapsed, or the first population has a single value."""
        return (variance(state.space.snap(state.x)).mean() < self.variance_tol) | state.flat

    def parameters(self, state: State) -> Array:
        """F, p and λ (first axis) of each coordinate."""
        return jnp.stack(state.memory)


def zaharie(
    gamma: Any = 1.0,
    islands: int = 1,
    *,
    adapt: str = "F,p",
    p_inf: Any = 0.01,
    F: Any = None,
    p: Any = None,
    lam: Any = None,
    variance_tol: Any = 1e-12,
    interval: Any = 100,
    probability: Any = 0.5,
    population: int | None = None,
    repair: str = "mirror",
) -> Algorithm:
    """Adapts so that recombination gives back `gamma` times the variance of a generation ago.

    `adapt` is "F,p", "F,lambda" (with p = 1) or "F" (with p = 0.5 unless given). `F`, `p` and `lam`
    are first values, drawn by default. `interval` and `probability` are those of `islands`.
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
    return island_model.islands(one, count, interval, probability, population=population)
