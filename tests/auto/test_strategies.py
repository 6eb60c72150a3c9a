"""The two forms of CMA-ES that the default uses with restarts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.algorithms import cmaes
from jaxde.auto.stages.strategies import Confined, Mirrored


def second_generation(kind, box, x0, **options):
    method = kind(**vars(cmaes(population=9, **options)))
    points, state = method.ask(method.init(jax.random.key(1), box, x0=np.array(x0)))
    return np.asarray(method.ask(method.tell(state, jnp.abs(points).sum(1)))[0]) - x0


def test_mirrored_steps_come_in_opposite_pairs():
    steps = second_generation(Mirrored, [(-5, 5)] * 3, [1.0, 2, 0], sigma=0.01)
    assert (steps != 0).all()
    np.testing.assert_allclose(steps[:4], -steps[5:], atol=1e-6)


def test_a_confined_step_stays_in_the_box_and_on_its_line():
    x0 = np.array([0.5, 0.6, 0.3])
    free = second_generation(Confined, [(-50, 50)] * 3, x0, sigma=0.005)
    steps = second_generation(Confined, [(0, 1)] * 3, x0, sigma=0.5)
    shares = steps / free
    np.testing.assert_allclose(shares, shares[:, :1].repeat(3, 1), rtol=1e-3)
    is_outside = (abs(x0 + free - 0.5) > 0.5).any(1)
    assert is_outside.any() and (abs(x0 + steps - 0.5) <= 0.5 + 1e-6).all()
    np.testing.assert_array_equal(abs(shares[:, 0] - 1) > 1e-3, is_outside)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_restarts_find_a_kink_in_a_corner_beside_a_fixed_variable(dtype):
    def kinked(x):
        return np.abs(x - [9, -9, 0.3, 0, 9]).sum(1) + np.abs(x[:, 2] - 0.3) ** 0.5

    box = [(-1, 1)] * 3 + [(2, 2), (-1, 1)]
    options = {"restarts": True, "max_evals": 10_000, "runs": 4, "dtype": dtype}
    result = jaxde.minimize(jaxde.host(kinked, vectorized=True), box, **options)
    np.testing.assert_allclose(result.x, np.tile([1, -1, 0.3, 2, 1], (4, 1)), atol=1e-4)
