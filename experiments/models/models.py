"""Models as people write them, with the real libraries, and data simulated from each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.flatten_util import ravel_pytree
from jax.scipy import stats


class Model(NamedTuple):
    fun: Callable[..., Any]
    bounds: list[tuple[float, float]]
    args: tuple[Any, ...]


def poisson_regression(rng: np.random.Generator) -> Model:
    def loss(beta, X, counts):
        return -stats.poisson.logpmf(counts, jnp.exp(X @ beta)).sum()

    X = rng.normal(size=(300, 3))
    return Model(loss, [(-2, 2)] * 3, (X, rng.poisson(np.exp(X @ [0.8, -0.4, 0.2]))))


def censored_regression(rng: np.random.Generator) -> Model:
    """Student's t for the values that were seen, and the normal tail for those cut off at zero."""

    def loss(p, x, y):
        mean, scale, freedom = p[0] + p[1] * x, p[2], p[3]
        seen, cut = stats.t.logpdf(y, freedom, mean, scale), stats.norm.logcdf(0, mean, scale)
        return -jnp.where(y > 0, seen, cut).sum()

    x = rng.normal(size=400)
    y = np.maximum(1 + 2 * x + 0.7 * rng.standard_t(5, 400), 0)
    return Model(loss, [(-5, 5), (-5, 5), (0.1, 5), (1, 30)], (x, y))


def logistic_regression(rng: np.random.Generator) -> Model:
    def loss(beta, X, labels):
        return jnp.mean(jnp.logaddexp(0, X @ beta) - labels * (X @ beta))

    X = rng.normal(size=(5000, 10))
    labels = rng.random(5000) < 1 / (1 + np.exp(-X @ np.linspace(-1, 1, 10)))
    return Model(loss, [(-3, 3)] * 10, (X, labels.astype(float)))


def gaussian_process(rng: np.random.Generator) -> Model:
    def loss(logs, t, y):
        length, size, noise = jnp.exp(logs)
        kernel = size * jnp.exp(-0.5 * ((t[:, None] - t) / length) ** 2)
        return -stats.multivariate_normal.logpdf(y, 0 * y, kernel + noise * jnp.eye(len(t)))

    t = np.sort(rng.uniform(0, 10, 100))
    return Model(loss, [(-2, 2), (-3, 3), (-6, 1)], (t, np.sin(t) + 0.2 * rng.normal(size=100)))


def spatial_regression(rng: np.random.Generator) -> Model:
    """y = rho W y + beta x + noise, on a ring of 60 places."""

    def loss(p, W, x, y):
        rho, beta, scale = p
        A = jnp.eye(len(y)) - rho * W
        residuals = A @ (y - jnp.linalg.solve(A, beta * x))
        return -jnp.linalg.slogdet(A)[1] - stats.norm.logpdf(residuals, 0, scale).sum()

    W = (np.roll(np.eye(60), 1, 0) + np.roll(np.eye(60), -1, 0)) / 2
    x = rng.normal(size=60)
    y = np.linalg.solve(np.eye(60) - 0.6 * W, 1.5 * x + 0.5 * rng.normal(size=60))
    return Model(loss, [(-0.95, 0.95), (-5, 5), (0.05, 3)], (W, x, y))


def impedance(rng: np.random.Generator) -> Model:
    """Randles' circuit, with a constant-phase element and finite diffusion."""

    def circuit(p, omega):
        series, transfer, diffusion, capacity, time = 10 ** p[:5]
        root = jnp.sqrt(1j * omega * time)
        branch = transfer + diffusion * jnp.tanh(root) / root
        return series + 1 / (1 / branch + capacity * (1j * omega) ** p[5])

    def loss(p, omega, measured):
        return jnp.sum(abs(circuit(p, omega) / measured - 1) ** 2)

    omega = np.geomspace(1e-2, 1e5, 70)
    clean = np.asarray(circuit(np.array([1, 2, 1.8, -4.5, 0.3, 0.85]), omega))
    measured = clean * (1 + 0.01 * (rng.normal(size=70) + 1j * rng.normal(size=70)))
    return Model(loss, [(0, 2), (1, 3), (1, 3), (-6, -3), (-1, 1), (0.5, 1)], (omega, measured))


def simulated_moments(rng: np.random.Generator) -> Model:
    """Stochastic volatility. One fixed key gives every point the same shocks."""

    def moments(p, key):
        def step(h, shocks):
            h = p[1] * h + p[2] * shocks[0]
            return h, jnp.exp((p[0] + h) / 2) * shocks[1]

        size = abs(jax.lax.scan(step, jnp.zeros(10), jax.random.normal(key, (200, 2, 10)))[1])
        return jnp.stack(
            [size.mean(), (size**2).mean(), *((size[k:] * size[:-k]).mean() for k in (1, 5))]
        )

    def loss(p, observed):
        return jnp.sum((moments(p, jax.random.key(1)) / observed - 1) ** 2)

    observed = np.asarray(moments(np.array([-0.5, 0.8, 0.5]), jax.random.key(rng.integers(99))))
    return Model(loss, [(-2, 1), (0, 0.98), (0.05, 1)], (observed,))


def predator_and_prey(rng: np.random.Generator) -> Model:
    def field(t, y, p):
        return jnp.stack([p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - p[3] * y[1]])

    def simulate(p, times):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            *(0.0, 6.0, 0.1, jnp.array([1.0, 0.5]), p),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            max_steps=300,
            throw=False,
        )

    def loss(p, times, observed):
        solution = simulate(p, times)
        is_solved = solution.result == diffrax.RESULTS.successful
        return jnp.where(is_solved, jnp.sum((solution.ys - observed) ** 2), jnp.inf)

    times = np.linspace(0, 6, 25)
    clean = np.asarray(simulate(np.array([1.5, 1, 1, 2.0]), times).ys)
    return Model(loss, [(0.1, 4)] * 4, (times, clean + 0.05 * rng.normal(size=clean.shape)))


def binding_equilibrium(rng: np.random.Generator) -> Model:
    """Two ligands compete for one site. optimistix finds the free amounts at each dose."""

    def signal(p, dose):
        def balance(logs, totals):
            free = jnp.exp(logs)
            shares = free * jnp.exp(p[:2]) / (1 + free @ jnp.exp(p[:2]))
            return jnp.log((free + shares) / totals)

        totals = jnp.stack([dose, 0 * dose + 2])
        newton = optx.Newton(rtol=1e-10, atol=1e-10)
        free = optx.root_find(balance, newton, jnp.log(totals), totals, max_steps=30, throw=False)
        return p[2] * (dose - jnp.exp(free.value[0]))

    def loss(p, doses, observed):
        return jnp.sum((jax.vmap(signal, (None, 0))(p, doses) - observed) ** 2)

    doses = np.geomspace(0.1, 30, 16)
    clean = np.asarray(jax.vmap(signal, (None, 0))(np.array([1.0, 0.2, 3]), doses))
    return Model(loss, [(-1, 2), (-1, 2), (1, 5)], (doses, clean + 0.01 * rng.normal(size=16)))


def fluorescence_decay(rng: np.random.Generator) -> Model:
    """Two lifetimes, seen through the instrument's response."""

    def curve(p, t, response):
        return jnp.convolve(p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]), response)[:512]

    def loss(p, t, response, observed):
        return jnp.sum((curve(p, t, response) - observed) ** 2)

    t, response = np.linspace(0, 20, 512), np.exp(-(np.linspace(-3, 3, 41) ** 2)) / 12
    observed = np.asarray(curve([2, 0.5, 1, 4], t, response)) + 0.01 * rng.normal(size=512)
    return Model(loss, [(0, 5), (0.1, 1.5), (0, 5), (1.5, 10)], (t, response, observed))


def line_shape(rng: np.random.Generator) -> Model:
    """A damped oscillation, fitted by the magnitude of its spectrum."""

    def spectrum(p, t):
        return abs(jnp.fft.rfft(p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t)))

    def loss(p, t, observed):
        return jnp.mean((spectrum(p, t) - observed) ** 2)

    t = np.linspace(0, 10, 1000)
    observed = np.asarray(spectrum([1.3, 0.7, 11], t)) + 0.3 * rng.normal(size=501)
    return Model(loss, [(0, 3), (0.1, 3), (1, 30)], (t, observed))


def neural_network(rng: np.random.Generator) -> Model:
    network = eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    flat, unflatten = ravel_pytree(weights)

    def loss(w, x, y):
        return jnp.mean((jax.vmap(eqx.combine(unflatten(w), rest))(x) - y) ** 2) + 1e-3 * w @ w

    x = np.linspace(-2, 2, 100)
    return Model(loss, [(-3, 3)] * len(flat), (x, np.exp(-(x**2)) + 0.05 * rng.normal(size=100)))


MODELS = {
    make.__name__: make
    for make in (
        poisson_regression,
        censored_regression,
        logistic_regression,
        gaussian_process,
        spatial_regression,
        impedance,
        simulated_moments,
        predator_and_prey,
        binding_equilibrium,
        fluorescence_decay,
        line_shape,
        neural_network,
    )
}
