"""Active CMA-ES, in the form that adapts a square root M of the covariance matrix.

That form needs no eigensolver, whose bits would depend on the processor.
"""

import math
from decimal import Decimal
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.algorithms.core.algorithm import population_option
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.algorithms.resampling import Sampling
from jaxde.algorithms.settling import HOPELESS, Settling
from jaxde.aliases import Number
from jaxde.numerics.matrices import matrix_product
from jaxde.numerics.trees import choose, pytree
from jaxde.operators import folding
from jaxde.operators.donors import rows
from jaxde.operators.draws import Draws

LARGEST_DIM = 100  # above it, M is diagonal


class Rates(NamedTuple):
    """The defaults of Hansen's tutorial, in its notation."""

    weights: Array  # by rank: the better half's sum to 1, and the others are negative
    mu_eff: Array
    c_sigma: Array
    d_sigma: Array
    c_c: Array
    c_1: Array
    c_mu: Array

    @classmethod
    def of(cls, size: int, dim: int, dtype: DTypeLike) -> "Rates":
        # Decimal logarithms are the same on every machine, which NumPy's need not be.
        raw = [float((Decimal(size + 1) / (2 * rank)).ln()) for rank in range(1, size + 1)]
        good, bad = [w for w in raw if w > 0], [w for w in raw if w <= 0]
        mu, mu_bad = (
            math.fsum(w) * math.fsum(w) / math.fsum(v * v for v in w) for w in (good, bad)
        )
        haste = (dim + 2) / 3 if dim > LARGEST_DIM else 1  # a diagonal has less to learn
        c_1 = haste * 2 / ((dim + 1.3) * (dim + 1.3) + mu)
        c_mu = min(0.9 - c_1, haste * 2 * (mu - 1.75 + 1 / mu) / ((dim + 2) ** 2 + mu))
        active = min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu + 2), (1 - c_1 - c_mu) / (dim * c_mu))
        weights = [*np.divide(good, math.fsum(good)), *np.divide(bad, -math.fsum(bad) / active)]
        c_sigma = (mu + 2) / (dim + mu + 3)
        d_sigma = 1 + 2 * max(0, math.sqrt((mu - 1) / (dim + 1)) - 1) + c_sigma
        c_c = (4 + mu / dim) / (dim + 4 + 2 * mu / dim)
        return cls(
            *(jnp.asarray(v, dtype) for v in (weights, mu, c_sigma, d_sigma, c_c, c_1, c_mu))
        )


class CmaEsState(NamedTuple):
    mean: Array  # outside the box too: `folding` maps it inside
    sigma: Array  # in widths of the box
    M: Array
    path_sigma: Array
    path_c: Array
    z: Array  # by trial: its normal numbers
    y: Array  # and M z
    age: Array  # generations since the mean was placed
    steady_mean: Array  # the average of the means since the last progress
    settling: Settling
    settled: Array  # the stop rule's last verdict


@pytree
class CmaEs(Sampling):
    sigma: Array

    def default_population(self, dim: int) -> int:
        return 4 + int(3 * math.log(dim))

    def start(self, state: State, draws: Draws) -> CmaEsState:
        x, dim = jnp.zeros_like(state.x), state.space.dim
        M = jnp.ones_like(x[0]) if dim > LARGEST_DIM else jnp.eye(dim, dtype=x.dtype)
        rest = jnp.int32(0), x[0], Settling.start(state), jnp.array(False)
        return CmaEsState(x[0], self.sigma, M, x[0], x[0], x, x, *rest)

    def normals(self, draws: Draws, size: int, dim: int) -> Array:
        return draws.normal(size, dim)

    def steady_centre(self, state: State) -> Array:
        """The average of its recent means, as a point in the box."""
        return folding.folded(state.memory.steady_mean, state.space)

    def propose(self, state: State, draws: Draws) -> Proposal:
        memory, space = state.memory, state.space
        is_given = np.arange(len(state.x), dtype=np.int32) < state.given
        first = jnp.where(
            state.given > 0, choose(is_given, state.fitness, state.fitness[0]).best(), state.best
        )
        mean = jnp.where(memory.age == 0, folding.unfolded(state.x[first], space), memory.mean)
        z = self.normals(draws, *state.x.shape)
        y = z * memory.M if memory.M.ndim == 1 else matrix_product(z, memory.M)
        step = y * (memory.sigma * space.widths)
        return Proposal(
            folding.folded(mean + step, space), memory._replace(mean=mean, z=z, y=y), step
        )

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        old, (size, dim), space = state.memory, state.x.shape, state.space
        weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = Rates.of(size, dim, state.x.dtype)
        sample = state.replace(x=selection.before.trial, fitness=selection.trial_fitness).ranked()
        z, y = rows((old.z, old.y), sample.fitness.order())
        parents = size // 2
        z_w, y_w = ((weights[:parents, None] * v[:parents]).sum(0) for v in (z, y))
        mean = old.mean + y_w * (old.sigma * space.widths)

        path_sigma = (1 - c_sigma) * old.path_sigma + jnp.sqrt(
            c_sigma * (2 - c_sigma) * mu_eff
        ) * z_w
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        length = jnp.sqrt((path_sigma**2).sum()) / expected
        sigma = old.sigma * jnp.exp(jnp.minimum(c_sigma / d_sigma * (length - 1), 1))
        pace = jnp.where(length < 1.4 + 2 / (dim + 1), jnp.sqrt(c_c * (2 - c_c) * mu_eff), 0)
        path_c = (1 - c_c) * old.path_c + pace * z_w

        # M holds the transpose, so that y = z M for a row z.
        shares = c_mu / 2 * jnp.where(weights < 0, weights * dim / (z**2).sum(1), weights)
        kept = 1 - c_1 / 2 - c_mu / 2 * weights.sum()
        if old.M.ndim == 1:
            M = old.M * (kept + c_1 / 2 * path_c**2 + (shares[:, None] * z**2).sum(0))
        else:
            along = (c_1 / 2 * path_c)[:, None] * (path_c[:, None] * old.M).sum(0)
            M = kept * old.M + along + matrix_product((shares[:, None] * z).T, y)
        largest = abs(M).max()
        sigma = jnp.clip(sigma * largest, 1e4 * float(jnp.finfo(M.dtype).tiny), 1)

        # The best member may be a lucky one far away, so the stop rule looks at the sample.
        outdone = HOPELESS * sample.spread < sample.best_fun - selection.before.best_fun
        outdone &= sample.spread < 1e-3 * old.settling.first_spread
        settling = old.settling.after(sample)
        steady = old.steady_mean + (mean - old.steady_mean) / (settling.marked + 1).astype(M.dtype)
        settled = settling.is_over(sample) | (outdone & (settling.marked > 10))
        learnt = mean, sigma, M / largest, path_sigma, path_c, old.z, old.y, old.age + 1
        return state.replace(memory=CmaEsState(*learnt, steady, settling, settled))

    def parameters(self, state: State) -> Array:
        """The step size σ, in widths of the box."""
        return state.memory.sigma.reshape(1, 1)


def cmaes(*, sigma: Number = 0.2, population: int | None = None) -> CmaEs:
    """Active CMA-ES, the usual baseline. It is an evolution strategy, and not a DE.

        x = m + σ M z,  with z standard normal
        M ← M (I + c_1 (p pᵀ - I) / 2 + c_μ Σ w (z zᵀ - I) / 2)

    The mean m moves to the weighted centre of the better half. The worse half has negative weights
    w, p is the evolution path, and σ follows the length of a second such path. The search starts at
    the best point of `x0`, or else of a uniform first population. Samples are folded smoothly into
    the box. Above 100 variables M is diagonal. With `restarts=True` this is IPOP-CMA-ES.

    N. Hansen, "The CMA evolution strategy: a tutorial", arXiv 1604.00772, 2016. The update of M is
    that of H.-G. Beyer and B. Sendhoff, "Simplify your covariance matrix adaptation evolution
    strategy", IEEE Transactions on Evolutionary Computation 21, 2017.

    Args:
        sigma: the first step size, in widths of the box.
        population: λ, by default 4 + 3 ln D.

    Example:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=jaxde.algorithms.cmaes()).x.round(2)
        array([1., 1.])
    """
    size = population_option(population, 4)
    return CmaEs(name="cmaes", population=size, sigma=checks.number("sigma", sigma, 1e-12, 1))
