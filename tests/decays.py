"""One model in one shape, so that the tests of fits share their kernels."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import jaxde

T = np.linspace(0, 4, 40)
BOUNDS = {"size": (0, 20), "rate": (0, 10), "floor": (-5, 5)}  # not in sorted order
START = {"size": 4.0, "rate": 1.0, "floor": 0.5}


def decay(p, t, xp=jnp):
    return p["size"] * xp.exp(-p["rate"] * t) + p["floor"]


def in_numpy(p, t):
    return decay(p, t, np)


MODELS = {"jax": decay, "host": jaxde.host(in_numpy, tag="decay")}


def measured(seed=0, t=T, rate=1.3, noise=0.05):
    return 5 * np.exp(-rate * t) + 1 + np.random.default_rng(seed).normal(0, noise, len(t))


Y = measured()


def by_scipy(t=T, y=Y, names=tuple(BOUNDS), fixed=None, **options):
    def model(t, *p):
        return in_numpy(dict(zip(names, p, strict=True)) | (fixed or {}), t)

    return curve_fit(model, t, y, [START[n] for n in names], xtol=1e-14, ftol=1e-14, **options)


def in_order(tree, names=tuple(BOUNDS)):
    return np.array([tree[name] for name in names]).T


def assert_like_scipy(result, expected, names=tuple(BOUNDS)):
    x, covariance = expected
    places = [list(BOUNDS).index(name) for name in names]
    np.testing.assert_allclose(in_order(result.x, names), x, rtol=1e-7)
    np.testing.assert_allclose(in_order(result.stderr, names), np.diag(covariance) ** 0.5, 1e-5)
    np.testing.assert_allclose(result.covariance[np.ix_(places, places)], covariance, rtol=1e-4)
