"""CMA-ES and L-SRTDE, one generation at a time beside plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosenbrock, step

import jaxde
from jaxde import algorithms
from jaxde.operators import Space, folding


def test_cmaes_moves_its_mean_and_learns_the_tutorials_covariance(x64):
    algorithm, dim, size = algorithms.cmaes(sigma=1e-3), 10, 10
    state = algorithm.init(jaxde.run_key(0, 0), [(-5, 5)] * dim, x0=np.zeros(dim))
    points, asked = algorithm.ask(step(algorithm, state, rosenbrock))
    values = np.array([rosenbrock(x) for x in np.array(points)])
    after = algorithm.tell(asked, values).memory

    z = np.array(points)[np.argsort(values)] / 1e-2
    w = np.log(5.5) - np.log(np.arange(1, size + 1))
    w[:5] /= w[:5].sum()
    mu = 1 / np.sum(w[:5] ** 2)
    np.testing.assert_allclose(after.mean, 1e-2 * w[:5] @ z[:5])
    c_1, c_mu = 2 / (11.3**2 + mu), 2 * (mu - 1.75 + 1 / mu) / (12**2 + mu)
    w[5:] *= (1 + c_1 / c_mu) / -w[5:].sum()
    scaled = np.where(w < 0, w * dim / np.sum(z**2, 1), w)
    path = np.array(after.path_c)
    C = (1 - c_1 - c_mu * w.sum()) * np.eye(dim) + c_1 * np.outer(path, path)
    C += c_mu * z.T @ (scaled[:, None] * z)
    ours = np.array(after.M).T @ after.M
    # The two agree to first order in the learning rates.
    assert abs(ours * C.trace() / ours.trace() - C).max() < 0.1 * abs(C - np.eye(dim)).max()


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("dim, rotated, most", [(10, True, 8000), (120, False, 80_000)])
def test_cmaes_solves_an_ill_conditioned_ellipsoid(dim, rotated, most):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    scales = np.logspace(0, 6, dim)
    result = jaxde.minimize(
        lambda x: jnp.sum(scales * (turn @ (x - 1) if rotated else x - 1) ** 2),
        [(-5, 5)] * dim,
        algorithm="cmaes",
        target=1e-8,
        max_evals=most,
    )
    assert result.status == jaxde.Status.TARGET


def test_folding_stays_in_the_box_and_is_undone(x64):
    space = Space.of([(-1, 3)], "float64")
    x = folding.folded(jnp.linspace(-9, 9, 1801)[:, None], space)
    assert (x.min(), x.max()) == pytest.approx((-1, 3), abs=1e-12)
    assert abs(np.diff(x, 2, axis=0)).max() < 3e-4  # a kink would give 0.02
    np.testing.assert_allclose(folding.folded(folding.unfolded(x, space), space), x, atol=1e-12)


def test_lsrtde_keeps_the_best_and_the_newest_successes(x64):
    algorithm, budget = algorithms.lsrtde(population=12), 240
    state = step(algorithm, algorithm.init(jaxde.run_key(0, 0), [(-2, 2)] * 3, budget), rosenbrock)
    ring, cursor = list(np.array(state.fitness.value)), 0
    best = sorted(ring)
    while state.live.any():
        points, asked = algorithm.ask(state)
        values = np.array([rosenbrock(x) for x in np.array(points)])
        state, size = algorithm.tell(asked, values), len(ring)
        won = values[:size][values[:size] <= np.array(ring)[asked.memory.target[:size]]]
        for value in won:
            ring[cursor], cursor = value, (cursor + 1) % size
        assert state.memory.success_rate == len(won) / size
        size = int(12.5 - 8 * int(state.nfev) / budget)
        while len(ring) > size:
            ring.remove(max(ring))
        cursor, best = cursor % size, sorted([*best, *won])[:size]
        assert state.memory.fitness.value[:size].tolist() == ring
        assert state.fitness.value[:size].tolist() == best
    assert state.size == 4
