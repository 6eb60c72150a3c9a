"""The default on everyday models, in the boxes that someone without a guess would give.

python experiments/default/generous.py [--aside] [--dtype float32] [--runs 40] [fits|likelihoods]

Each run has units, noise and a box of its own. A bound is 10 to 100,000 times the truth, and a
range begins at 0, just above it or far below it. A curve is searched as a fit, and as a Gaussian
likelihood whose deviation is one more variable. A run has solved its problem if χ², or twice the
negative log-likelihood, is at most 0.01 above that of SciPy's descent from the truth.
"""

import argparse
import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from everyday_models import COVARIATE, CURVES, DISTRIBUTIONS, SIZE, Curve, Distribution
from scipy import optimize

import jaxde

TOLERANCE = 0.01  # a tenth of a standard error


class Runs(NamedTuple):
    """A row for each run. The search's variables are the model's times `units`."""

    bounds: np.ndarray
    units: np.ndarray
    y_unit: np.ndarray
    y: np.ndarray
    least: np.ndarray  # of the loss, in the model's own units


class Problem(NamedTuple):
    name: str
    is_fit: bool
    loss: Callable[..., jax.Array]  # of the variables and y: residuals, or a likelihood's terms
    dim: int
    is_aside: bool
    make: Callable[[np.random.Generator], tuple[Any, ...]]  # the truth, y, and the least loss


def _of_a_curve(curve: Curve, is_fit: bool, rng: np.random.Generator) -> tuple[Any, ...]:
    truth = np.array(curve.truth) * rng.uniform(0.8, 1.25, len(curve.truth))
    clean = curve.formula(truth, curve.x, np)
    deviation = np.ptp(clean) * 10 ** rng.uniform(-2.5, -1.5)
    y = clean + rng.normal(0, deviation, SIZE)
    found = optimize.least_squares(
        lambda p: (curve.formula(p * truth, curve.x, np) - y) / deviation,
        np.ones(len(truth)),
        bounds=(0.01, 10),
    )
    squares = 2 * found.cost * deviation**2
    if is_fit:
        return truth, y, squares
    return np.append(truth, deviation), y, SIZE / 2 * (np.log(squares / SIZE) + 1)


@functools.cache
def _value_and_slope(model: Distribution) -> Callable[..., Any]:
    return jax.jit(jax.value_and_grad(lambda p, truth, y: _terms(model, p * truth, y).sum()))


def _of_a_distribution(model: Distribution, rng: np.random.Generator) -> tuple[Any, ...]:
    truth = np.array(model.truth) * rng.uniform(0.8, 1.25, len(model.truth))
    y, ones = model.draw(rng, truth, COVARIATE).astype(float), np.ones(len(truth))
    options = {"args": (truth, y), "jac": True, "bounds": [(0.01, 10)] * len(truth), "tol": 1e-12}
    return truth, y, optimize.minimize(_value_and_slope(model), ones, **options).fun


def _residuals(curve: Curve, p: jax.Array, y: jax.Array) -> jax.Array:
    return curve.formula(p, curve.x.astype(p.dtype), jnp) - y


def _gaussian(curve: Curve, p: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.log(p[-1]) + 0.5 * (_residuals(curve, p[:-1], y) / p[-1]) ** 2


def _terms(model: Distribution, p: jax.Array, y: jax.Array) -> jax.Array:
    return -model.log_density(p, COVARIATE.astype(p.dtype), y)


def problems() -> Iterator[Problem]:
    for is_fit, loss in ((True, _residuals), (False, _gaussian)):
        for k, curve in enumerate(CURVES):
            own, dim = functools.partial(loss, curve), len(curve.truth) + (not is_fit)
            make = functools.partial(_of_a_curve, curve, is_fit)
            yield Problem(curve.name, is_fit, own, dim, k % 3 == 2, make)
    for k, model in enumerate(DISTRIBUTIONS):
        own, make = functools.partial(_terms, model), functools.partial(_of_a_distribution, model)
        yield Problem(model.name, False, own, len(model.truth), k % 3 == 2, make)


def drawn(problem: Problem, runs: int, seed: int = 0) -> Runs:
    rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
    with np.errstate(all="ignore"):
        truth, y, least = map(np.array, zip(*(problem.make(rng) for _ in range(runs)), strict=True))
    units, y_unit = 10 ** rng.uniform(-3, 3, truth.shape), 10 ** rng.uniform(-3, 3, runs)
    high, far = abs(truth) * 10 ** rng.uniform(1, 5, (2, *truth.shape))
    just_above = abs(truth) * 10 ** rng.uniform(-9, -2, truth.shape)
    kind = np.where(truth < 0, 2, rng.integers(3, size=truth.shape))
    low = np.choose(kind, [0 * high, just_above, -far])
    return Runs(np.stack([low, high], 2) * units[..., None], units, y_unit, y, least)


@functools.cache
def _objective(alike: tuple[Callable[..., jax.Array], ...], is_fit: bool) -> Callable[..., Any]:
    def objective(p: jax.Array, units: Any, y_unit: Any, y: Any, which: Any) -> jax.Array:
        terms = jax.lax.switch(which, alike, p / units, y)
        return terms * y_unit if is_fit else jnp.sum(terms + jnp.log(y_unit))

    return jaxde.residuals(objective) if is_fit else objective


def search(problem: Problem, among: list[Problem], runs: Runs, **options: Any) -> jaxde.Result:
    """Problems of one kind and size share their compilation."""
    alike = tuple(p.loss for p in among if (p.is_fit, p.dim) == (problem.is_fit, problem.dim))
    return jaxde.minimize(
        _objective(alike, problem.is_fit),
        runs.bounds,
        run_args=(runs.units, runs.y_unit, runs.y),
        args=(alike.index(problem.loss),),
        progress=False,
        **options,
    )


def excess(problem: Problem, runs: Runs, result: jaxde.Result) -> np.ndarray:
    """Of each run's χ² over the least, in float64."""
    terms = np.asarray(jax.jit(jax.vmap(problem.loss))(result.x / runs.units, runs.y))
    if problem.is_fit:
        return (np.sum(terms**2, 1) / runs.least - 1) * SIZE
    return 2 * (terms.sum(1) - runs.least)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["fits", "likelihoods"])
    parser.add_argument("--aside", action="store_true", help="the models that are kept aside")
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--runs", type=int, default=40)
    given = parser.parse_args()
    print(f"model, then of {given.runs} runs: solved, wrong with success, and the mean nfev")
    for kind in given.kinds:
        chosen = [p for p in problems() if (p.is_fit, p.is_aside) == (kind == "fits", given.aside)]
        rows = []
        for problem in chosen:
            runs = drawn(problem, given.runs)
            result = search(problem, chosen, runs, dtype=given.dtype)
            is_solved = excess(problem, runs, result) <= TOLERANCE
            rows.append([is_solved.sum(), np.sum(result.success & ~is_solved), result.nfev.mean()])
            print(f"{kind}, {problem.name}:", *(f"{n:.0f}" for n in rows[-1]), flush=True)
        solved, wrong, nfev = np.mean(rows, 0) / [given.runs, given.runs, 1]
        print(f"{kind}: solved {solved:.1%}, wrong with success {wrong:.1%}, mean nfev {nfev:,.0f}")
