"""Everyday models from several fields, each with a typical truth.

A formula takes `numpy` or `jax.numpy` last. Every third model of each list is kept aside: it is
for judging a finished change, and never for tuning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

SIZE = 48  # observations


class Curve(NamedTuple):
    name: str
    formula: Callable[..., Any]
    truth: tuple[float, ...]
    x: np.ndarray


class Distribution(NamedTuple):
    name: str
    log_density: Callable[..., Any]  # of the variables, the covariate and the observations
    truth: tuple[float, ...]
    draw: Callable[..., np.ndarray]  # from a generator, the variables and the covariate


def _even(first: float, last: float) -> np.ndarray:
    return np.linspace(first, last, SIZE)


def _diluted(first: float, last: float) -> np.ndarray:
    return np.geomspace(first, last, SIZE)


def _bell(p: Any, x: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)


def _resonance(p: Any, w: Any, xp: Any) -> Any:
    return p[0] / xp.sqrt((p[1] ** 2 - w**2) ** 2 + (p[2] * w) ** 2)


def _bateman(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * p[1] / (p[1] - p[2]) * (xp.exp(-p[2] * t) - xp.exp(-p[1] * t))


def _two_decays(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-t / p[1]) + p[2] * xp.exp(-t / p[3])


def _ringing(p: Any, t: Any, xp: Any) -> Any:
    return xp.exp(-p[2] * t) * (p[0] * xp.cos(p[3] * t) + p[1] * xp.sin(p[3] * t))


def _retention(p: Any, h: Any, xp: Any) -> Any:
    return p[0] + p[1] / (1 + (p[2] * h) ** p[3]) ** (1 - 1 / p[3])


def _dose_response(p: Any, c: Any, xp: Any) -> Any:
    return p[0] + (p[1] - p[0]) / (1 + (c / p[2]) ** p[3])


def _diffusion(p: Any, t: Any, xp: Any) -> Any:
    return p[2] + 1 / (p[0] * (1 + t / p[1]) * xp.sqrt(1 + t / (25 * p[1])))


_TABLE = [
    ("decay", lambda p, t, xp: p[0] * xp.exp(-p[1] * t), (5, 0.4), _even(0, 11)),
    ("Michaelis-Menten", lambda p, s, xp: p[0] * s / (p[1] + s), (3, 2), _diluted(0.1, 30)),
    ("allometry", lambda p, m, xp: p[0] * m ** p[1], (70, 0.75), _diluted(0.5, 50)),
    ("Arrhenius", lambda p, T, xp: p[0] * xp.exp(-p[1] / T), (2e4, 3400), _even(280, 400)),
    ("oxygen demand", lambda p, t, xp: p[0] * (1 - xp.exp(-t / p[1])), (200, 3), _even(0.3, 12)),
    ("Planck", lambda p, v, xp: p[0] * v**3 / xp.expm1(v / p[1]), (1, 2), _even(0.5, 20)),
    ("cooling", lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2], (60, 0.1, 20), _even(0, 40)),
    ("Hill", lambda p, c, xp: p[0] / (1 + (p[1] / c) ** p[2]), (10, 2, 2), _diluted(0.1, 20)),
    (
        "Gompertz",
        lambda p, t, xp: p[0] * xp.exp(-p[1] * xp.exp(-p[2] * t)),
        (9, 5, 0.4),
        _even(0, 15),
    ),
    (
        "logistic growth",
        lambda p, t, xp: p[0] / (1 + xp.exp(-p[1] * (t - p[2]))),
        (500, 0.7, 8),
        _even(0, 20),
    ),
    ("Gaussian peak", _bell, (5, 4, 0.8), _even(0, 10)),
    ("Lorentzian", lambda p, x, xp: p[0] / (1 + ((x - p[1]) / p[2]) ** 2), (5, 6, 1), _even(0, 12)),
    ("resonance", _resonance, (4, 3, 0.8), _even(0.2, 7)),
    ("Bateman", _bateman, (10, 1.5, 0.2), _diluted(0.1, 24)),
    (
        "stretched exponential",
        lambda p, t, xp: p[0] * xp.exp(-((t / p[1]) ** p[2])),
        (1, 3, 0.6),
        _diluted(0.05, 50),
    ),
    (
        "substrate inhibition",
        lambda p, s, xp: p[0] * s / (p[1] + s + s**2 / p[2]),
        (8, 1, 12),
        _diluted(0.05, 100),
    ),
    ("fluorescence correlation", _diffusion, (2, 0.3, 1), _diluted(1e-3, 100)),
    (
        "von Bertalanffy",
        lambda p, t, xp: p[0] * (1 - xp.exp(-p[1] * (t - p[2]))),
        (80, 0.3, -1),
        _even(0, 14),
    ),
    ("peak on a floor", lambda p, x, xp: _bell(p, x, xp) + p[3], (5, 4, 0.8, 2), _even(0, 10)),
    ("two lifetimes", _two_decays, (6, 0.5, 3, 6), _diluted(0.05, 30)),
    ("dose and response", _dose_response, (10, 100, 3, 1.3), _diluted(0.03, 300)),
    ("ringing", _ringing, (3, -1, 0.4, 3), _diluted(1, 9) - 1),
    ("van Genuchten", _retention, (0.08, 0.35, 0.03, 1.8), _diluted(1, 1e4)),
    (
        "Fermi edge",
        lambda p, e, xp: p[3] + p[0] / (1 + xp.exp((e - p[1]) / p[2])),
        (8, 5, 0.5, 1),
        _even(0, 10),
    ),
]
CURVES = [Curve(*row) for row in _TABLE]

COVARIATE = _even(0, 4)


def _weibull(p: Any, _: Any, y: Any) -> Any:
    return jnp.log(p[0] / p[1]) + (p[0] - 1) * jnp.log(y / p[1]) - (y / p[1]) ** p[0]


def _gumbel(p: Any, _: Any, y: Any) -> Any:
    return -jnp.log(p[1]) - (y - p[0]) / p[1] - jnp.exp(-(y - p[0]) / p[1])


def _logit(p: Any, x: Any, y: Any) -> Any:
    return -jnp.logaddexp(0, (1 - 2 * y) * (p[0] + p[1] * x))


def _counts(p: Any, t: Any, y: Any) -> Any:
    mean = p[0] * jnp.exp(-t / p[1]) + p[2]
    return y * jnp.log(mean) - mean - special.gammaln(y + 1)


def _trend_with_outliers(p: Any, x: Any, y: Any) -> Any:
    return -jnp.log(p[2]) - jnp.log1p(((y - p[0] - p[1] * x) / p[2]) ** 2)


def _two_waiting_times(p: Any, _: Any, y: Any) -> Any:
    rates = jnp.stack([p[1], p[2]])[:, None]
    shares = jnp.stack([p[0], jnp.ones_like(p[0])])[:, None] / (1 + p[0])
    return special.logsumexp(jnp.log(shares) + jnp.log(rates) - rates * y, 0)


DISTRIBUTIONS = [
    Distribution(
        "normal",
        lambda p, _, y: -jnp.log(p[1]) - 0.5 * ((y - p[0]) / p[1]) ** 2,
        (170, 8),
        lambda rng, p, _: rng.normal(*p, SIZE),
    ),
    Distribution("Weibull", _weibull, (2, 9), lambda rng, p, _: p[1] * rng.weibull(p[0], SIZE)),
    Distribution("Gumbel", _gumbel, (30, 6), lambda rng, p, _: rng.gumbel(*p, SIZE)),
    Distribution(
        "gamma",
        lambda p, _, y: stats.gamma.logpdf(y, p[0], scale=p[1]),
        (3, 0.5),
        lambda rng, p, _: rng.gamma(*p, SIZE),
    ),
    Distribution(
        "logistic regression",
        _logit,
        (-2, 1),
        lambda rng, p, x: 1.0 * (rng.logistic(size=SIZE) < p[0] + p[1] * x),
    ),
    Distribution(
        "Poisson regression",
        lambda p, x, y: y * (p[0] + p[1] * x) - jnp.exp(p[0] + p[1] * x),
        (3, -0.5),
        lambda rng, p, x: rng.poisson(np.exp(p[0] + p[1] * x)),
    ),
    Distribution(
        "photon counts",
        _counts,
        (200, 0.7, 15),
        lambda rng, p, t: rng.poisson(p[0] * np.exp(-t / p[1]) + p[2]),
    ),
    Distribution(
        "Cauchy regression",
        _trend_with_outliers,
        (2, 3, 0.3),
        lambda rng, p, x: p[0] + p[1] * x + p[2] * rng.standard_cauchy(SIZE),
    ),
    Distribution(
        "two waiting times",
        _two_waiting_times,
        (1, 20, 0.5),
        lambda rng, p, _: rng.exponential(
            1 / np.where(rng.random(SIZE) < p[0] / (1 + p[0]), p[1], p[2])
        ),
    ),
]
