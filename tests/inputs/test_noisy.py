import jax
import numpy as np
import pytest
from helpers import BOX, bowl, python
from jax import random

import jaxde

OPTIONS = {"algorithm": "der", "max_evals": 400}


@jaxde.noisy
def simulated(x, key, size=0.1):
    return bowl(x) + size * random.normal(key, dtype=x.dtype)


def test_no_two_evaluations_share_a_key():
    seen = jaxde.Recorder("values", lambda g: g.selection.trial_fitness.value, "sum")
    draw = jaxde.noisy(lambda x, key: random.uniform(key, dtype=x.dtype))
    values = jaxde.minimize(draw, BOX, runs=3, record=seen, **OPTIONS).record["values"][:, 1:]
    assert len(np.unique(values)) == values.size > 1000
    assert abs(values.mean() - 0.5) < 0.04


def test_a_run_depends_on_its_index_alone_and_says_that_fun_is_an_estimate():
    together = jaxde.minimize(simulated, BOX, runs=6, **OPTIONS)
    assert together.portable
    assert together.origin["noisy"]
    assert "an estimate" in str(together)
    assert jaxde.minimize(simulated, BOX, runs=6, batch_size=1, **OPTIONS).digest == together.digest
    assert jaxde.minimize(simulated, BOX, first_run=4, **OPTIONS).fun == together.fun[4]
    with jax.enable_x64(True):
        assert jaxde.solve(simulated, BOX, jaxde.run_key(0, 2), **OPTIONS).fun == together.fun[2]


@pytest.mark.long
def test_two_devices_give_the_bits_of_one():
    script = """
import jax, jaxde, helpers
fun = jaxde.noisy(lambda x, key: helpers.bowl(x) + jax.random.normal(key) / 7)
for devices in (jax.devices()[:1], jax.devices()):
    options = dict(algorithm="der", runs=12, max_evals=200, devices=devices)
    print(jaxde.minimize(fun, helpers.BOX, **options).digest)
"""
    one, two = python("-c", script, XLA_FLAGS="--xla_force_host_platform_device_count=2").split()
    assert one == two


def test_an_interrupted_job_resumes_to_the_same_bits(tmp_path, monkeypatch):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    options = OPTIONS | {"runs": 6, "batch_size": 2, "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        jaxde.minimize(simulated, BOX, progress=interrupt, **options)
    unbroken = jaxde.minimize(simulated, BOX, runs=6, **OPTIONS)
    assert jaxde.minimize(simulated, BOX, **options).digest == unbroken.digest


@pytest.mark.long
def test_the_key_comes_before_the_arguments_and_reaches_constraints_and_the_polish():
    def loss(x, key, centre, size):
        return bowl(x, centre) + size * random.normal(key, dtype=x.dtype)

    limit = jaxde.noisy(lambda x, key: x[0] - 0.25 + 1e-9 * random.normal(key, dtype=x.dtype))
    result = jaxde.minimize(
        jaxde.noisy(loss),
        BOX,
        run_args=(np.array([0.0, 1.0]),),
        args=(1e-9,),
        constraints=limit,
        algorithm="der",
        polish=True,
        max_evals=4000,
    )
    np.testing.assert_allclose(result.x, [[0, 0], [0.25, 1]], atol=2e-3)


def test_python_code_can_say_that_it_is_noisy():
    rng = np.random.default_rng(0)
    fun = jaxde.host(lambda x: bowl(x) + rng.normal(0, 1e-3), noisy=True)
    result = jaxde.minimize(fun, BOX, **OPTIONS)
    assert result.origin["noisy"]
    np.testing.assert_allclose(result.x, 0.5, atol=0.1)


@pytest.mark.quick
def test_what_noise_rules_out_is_refused():
    with pytest.raises(TypeError, match="noisy=True"):
        jaxde.noisy(jaxde.host(bowl))
    with pytest.raises((TypeError, ValueError), match="nois"):
        jaxde.scipy.differential_evolution(simulated, BOX)

    def lowest(size):
        return jaxde.solve(simulated, BOX, jaxde.run_key(0, 0), args=(size,), **OPTIONS).fun

    with pytest.raises((TypeError, ValueError, NotImplementedError), match="nois"):
        jax.grad(lowest)(0.1)
