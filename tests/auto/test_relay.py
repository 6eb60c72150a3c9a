"""What the default search promises. Each problem has a minimum that is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, assert_same, bowl, rastrigin, rows_of

import jaxde
from jaxde import Status, algorithms

WELL = np.array([-1.5, 1.2])
KINDS = {
    "bowl": bowl,
    "rugged": lambda x: rastrigin(x - 0.5),
    "steps": lambda x: jnp.sum(jnp.floor(abs(x - 0.5) * 50)),
    "kinks": lambda x: abs(x.sum() - 1) + 10 * abs(x[0] - x[1]),
    "wrong gradient": lambda x: bowl(jax.lax.stop_gradient(2 * x) - x),
    "NaN gradient": lambda x: bowl(x) + jnp.sqrt(0 * x[0]),
    "plateau": lambda x: jnp.minimum(1, 100 * bowl(x)),
    "well": lambda x: bowl(x) - 9 * jnp.maximum(0, 1 - bowl(x, WELL) / 1e-4) ** 2,
}


def search(kind, offset=0.0, factor=1.0, **options):
    """All kinds share one compilation."""

    def fun(x, kind, offset, factor):
        return offset + factor * jax.lax.switch(kind, list(KINDS.values()), x)

    args = list(KINDS).index(kind), offset, factor
    return jaxde.minimize(fun, BOX, args=args, **({"runs": 8, "batch_size": 8} | options))


@pytest.mark.long
def test_gradients_make_an_easy_problem_cheap_and_any_objective_is_solved():
    easy = search("bowl")
    assert easy.origin["algorithm"]["name"] == "relay"
    assert easy.nfev.max() < 700
    for kind in list(KINDS)[:-1]:
        result = search(kind)
        assert result.fun.max() < 1e-8, kind
        assert result.success.all(), kind
    assert_same(search("kinks", first_run=3), rows_of(search("kinks", runs=11), slice(3, 11)))

    plain = search("rugged")
    for offset, factor in [(1e6, 1.0), (0.0, 1e-200), (-5e200, 1e200)]:
        result = search("rugged", offset, factor)
        assert abs(result.x - 0.5).max() < 1e-4
        assert 0.5 < np.median(result.nfev) / np.median(plain.nfev) < 2

    for budget in (14, 15, 20, 41, 100):
        assert search("kinks", max_evals=budget).nfev.max() <= budget
    short = search("rugged", max_evals=20)
    assert not short.success.any()
    assert "unconfirmed" in short.message


@pytest.mark.long
def test_a_guess_leads_to_its_own_minimum_and_the_population_grows_to_hold_it():
    result = search("well", x0=WELL + np.linspace(0.002, 0.004, 20)[:, None])
    assert result.origin["population"] == 20
    np.testing.assert_allclose(result.x, np.tile(WELL, (8, 1)), atol=1e-4)
    assert result.success.all()
    assert result.nfev.max() < 5000
    assert len(algorithms.auto().init(jaxde.run_key(0, 0), BOX, x0=np.zeros((20, 2))).x) == 20


@pytest.mark.long
@pytest.mark.optimised
def test_many_variables_converge_soon():
    scales = np.logspace(0, 2, 500)
    result = jaxde.minimize(
        lambda x: jnp.sum(scales * (x - 0.5) ** 2), [(-2, 2)] * 500, max_evals=20_000, polish=True
    )
    assert result.status == Status.CONVERGED
    assert result.fun < 1e-15
    assert result.nfev < 10_000


@pytest.mark.long
@pytest.mark.parametrize("gradients", [True, False])
def test_a_descent_slides_along_an_equality_and_the_bounds(gradients):
    wanted = np.linspace(-0.2, 0.2, 30)
    total = jaxde.Constraint(jnp.sum, 1, 1, tolerance=1e-9)
    result = jaxde.minimize(
        lambda w: bowl(w, wanted),
        [(0, 1)] * 30,
        constraints=total,
        algorithm=algorithms.auto(gradients=gradients),
    )
    shift = max((wanted[k:].sum() - 1) / (30 - k) for k in range(30))  # projection on the simplex
    np.testing.assert_allclose(result.x, np.maximum(wanted - shift, 0), atol=1e-6)
    assert result.success
    assert result.nfev < 60_000


@pytest.mark.long
def test_a_thin_feasible_region_is_found_on_the_host_with_every_call_counted():
    calls = []

    def cubic(x):  # g06 of CEC 2006
        calls.append(x)
        return (x[0] - 10) ** 3 + (x[1] - 20) ** 3

    def crescent(x):
        return [100 - bowl(x, 5), bowl(x, np.array([6, 5])) - 82.81]

    box = [(13, 100), (0, 100)]
    result = jaxde.minimize(jaxde.host(cubic), box, constraints=jaxde.host(crescent))
    assert result.fun == pytest.approx(-6961.81387558, abs=1e-5)
    assert result.success
    assert len(calls) == result.nfev < 3000
    assert (np.clip(calls, *np.transpose(box)) == calls).all()


@pytest.mark.long
def test_noise_that_nobody_declared_ends_the_search():
    rng = np.random.default_rng(0)
    result = jaxde.minimize(jaxde.host(lambda x: 1 + bowl(x) + 1e-11 * rng.normal()), BOX)
    assert result.message == "The run converged until only noise was left."
    assert bowl(result.x) < 1e-10
    assert result.nfev < 12_000


@pytest.mark.long
def test_declared_noise_is_averaged_out():
    noisy = jaxde.noisy(lambda x, key: bowl(x) + 0.1 * jax.random.normal(key))
    result = jaxde.minimize(noisy, BOX, runs=20, batch_size=20)
    truth = np.sum((result.x - 0.5) ** 2, 1)
    assert truth.mean() < 0.005  # the luckiest draw of a DE is ten times as far off
    assert abs(result.fun - truth).max() < 0.03  # and its value is 0.3 too low
    assert result.success.all()


def failing(x, key, failure, rate, rate_on_the_right):
    draw, dice = jax.random.split(key)
    fails = jax.random.uniform(dice) < jnp.where(x[0] > 0.3, rate_on_the_right, rate)
    return jnp.where(fails, failure, bowl(x) + 0.1 * jax.random.normal(draw))


@pytest.mark.long
@pytest.mark.parametrize("args", [(np.inf, 0.01, 0.01), (np.nan, 0.01, 0.01), (np.inf, 0.0, 0.9)])
def test_draws_that_fail_are_left_out_of_a_mean_unless_most_do(args):
    result = jaxde.minimize(jaxde.noisy(failing), BOX, args=args, runs=20, batch_size=20)
    truth = np.sum((result.x - 0.5) ** 2, 1)
    assert result.success.all() and abs(result.fun - truth).max() < 0.04
    if args[2] > 0.5:
        assert result.x[:, 0].max() <= 0.3 and np.median(truth) < 0.1
    else:
        assert truth.mean() < 0.015


@pytest.mark.long
def test_a_noisy_job_that_is_stopped_does_not_call_a_draw_an_estimate(tmp_path):
    options = {"args": (0.0, 0.0, 0.0), "runs": 20, "batch_size": 20, "checkpoint": tmp_path}
    result = jaxde.minimize(jaxde.noisy(failing), BOX, callback=lambda _: True, **options)
    for each in (result, jaxde.load(tmp_path)):
        assert "may be one lucky draw" in each.message
        assert "estimate" not in str(each)


@pytest.mark.long
def test_records_end_with_the_result_and_change_nothing():
    recorded = search("steps", runs=None, record=list(jaxde.recorders.built_in._BY_NAME))
    assert recorded.digest == rows_of(search("steps"), 0).digest
    assert recorded.record["best"][-1] == recorded.fun
    assert recorded.record["nfev"][-1] == recorded.nfev
    assert recorded.record["population"].shape == (14, 2)


@pytest.mark.long
def test_an_objective_without_a_gradient_gets_differences():
    def outside(x):
        return jax.pure_callback(
            bowl, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential"
        )

    result = jaxde.minimize(outside, BOX, dtype="float32")
    assert result.fun < 1e-10
    assert result.nfev < 1000


def test_a_study_treats_bbob_as_black_boxes_unless_asked():
    entries = ["auto", {"name": "auto", "gradients": True}]
    cells = jaxde.study.design(entries, ["bbob-f1", "sphere"], dims=2, runs=15).cells
    assert [cell.algorithm.gradients for cell in cells] == [False, None, True, True]


@pytest.mark.long
def test_solve_makes_the_same_run_and_has_its_derivative(x64):
    def position(centre):
        result = jaxde.solve(bowl, BOX, jaxde.run_key(0, 0), args=(centre,))
        return result.x[0], result

    slope, result = jax.grad(position, has_aux=True)(0.5)
    assert slope == pytest.approx(1)
    assert result.digest == jaxde.minimize(bowl, BOX, args=(0.5,)).digest
