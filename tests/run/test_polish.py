import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import BOX, bowl, rosenbrock

import jaxde
from jaxde import Status


def polished(fun, bounds, polish=True, **options):
    """After a search that is far too short to have done the work."""
    return jaxde.minimize(
        fun, bounds, algorithm="der", ftol=np.inf, polish=polish, runs=4, **options
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "fun, bounds, expected",
    [
        (rosenbrock, [(-2, 2)] * 3, [1, 1, 1]),
        (rosenbrock, [(-2, 0.5), (-2, 2)], [0.5, 0.25]),
        (lambda x: bowl(x, 3), [(-2, -1)] * 2, [-1, -1]),
        (lambda x: 1e12 * (x[0] - 0.3) ** 2 + 1e-6 * (x[1] - 0.7) ** 2, BOX, [0.3, 0.7]),
        (lambda x: bowl(x * np.array([1e6, 1e-6])), [(0, 1e-5), (0, 1e7)], [5e-7, 5e5]),
        (lambda x: jnp.sqrt(x[0]) + bowl(x[1]), [(0, 1), (-2, 2)], [0, 0.5]),
        (lambda x: jnp.linalg.norm(x[:1]) + bowl(x[1]), [(0, 1), (-2, 2)], [0, 0.5]),
        (lambda x: jnp.where(x[0] < 0.2, jnp.nan, bowl(x)), BOX, [0.5, 0.5]),
        (lambda x: bowl(x[0]), [(-2, 2), (0, 1e-9)], [0.5, 0]),
    ],
    ids="valley edge corner stiff units inf nan hole ignored".split(),
)
def test_lbfgs_reaches_the_minimum(fun, bounds, expected):
    result = polished(fun, bounds)
    np.testing.assert_allclose(result.x, np.tile(expected, (4, 1)), rtol=1e-6, atol=1e-9)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(result.fun, jax.vmap(jaxde.portable(fun))(result.x))
    assert result.portable


@pytest.mark.sweep("own")
@pytest.mark.parametrize("polish", [True, optax.lbfgs(), optax.adam(0.05), jaxde.Polish(every=2)],
                         ids=["own", "lbfgs", "adam", "memetic"])  # fmt: skip
def test_it_stays_in_the_box_and_the_budget_and_counts_honestly(polish):
    seen = []

    def fun(x):
        jax.debug.callback(lambda point: seen.append(np.array(point)), jax.lax.stop_gradient(x))
        return bowl(x, np.array([3, -1.5]))

    options = {"algorithm": "der", "max_evals": 800, "dtype": "float32"}
    result = jaxde.minimize(fun, [(-2, -1)] * 2, polish=polish, ftol=0.5, **options)
    assert (
        np.min(seen) >= -2
        and np.max(seen) <= -1
        and result.x == pytest.approx([-1, -1.5], abs=2e-3)
    )
    # A value and its gradient call it at one point. Optax's line search revisits a point or two.
    # Adam takes one step of zero, which is an evaluation but no move.
    moves = 1 + np.diff(seen, axis=0).any(1).sum()
    assert moves - 2 <= result.nfev <= min(moves + 1, 800)


@pytest.mark.long
def test_a_wild_optimiser_never_makes_it_worse():
    rough = polished(rosenbrock, BOX, polish=False)
    assert (polished(rosenbrock, BOX, polish=optax.sgd(10.0)).fun <= rough.fun).all()


@pytest.mark.long
def test_it_gets_its_share_of_a_budget_that_the_search_would_use_up():
    result = jaxde.minimize(
        rosenbrock, BOX, algorithm="der", polish=True, max_evals=500, target=1e-12, runs=4
    )
    assert (result.status == Status.TARGET).all() and (result.nfev <= 500).all()


@pytest.mark.long
def test_memetic_search_saves_evaluations():
    options = {"algorithm": "debr18", "target": 1e-10, "ftol": 0, "runs": 4, "restarts": False}
    plain, memetic = (
        jaxde.minimize(rosenbrock, [(-2, 2)] * 3, polish=p, **options)
        for p in (False, jaxde.Polish(every=10))
    )
    assert memetic.success.all() and memetic.nfev.mean() < plain.nfev.mean() / 3


@pytest.mark.long
def test_a_custom_derivative_that_is_not_covered_ends_portability():
    @jax.custom_jvp
    def fun(x):
        return bowl(x)

    fun.defjvp(lambda x, dx: (fun(*x), jnp.sum(jax.lax.bessel_i1e(x[0] - 0.5) * dx[0])))
    assert not polished(fun, BOX).portable
    with pytest.raises(ValueError, match="gradient.*bessel_i1e"):
        polished(fun, BOX, portable=True)


@pytest.mark.long
def test_it_leaves_a_bound_where_the_gradient_is_nan():
    p = np.array([0.7, 0.2, 0.01])

    def divergence(x):
        return jnp.sum(jax.scipy.special.xlogy(x, x / p) - x + p)

    options = {"algorithm": "der", "ftol": 1e300, "polish": True, "runs": 40}
    assert jaxde.minimize(divergence, [(0, 1)] * 3, **options).fun.max() < 1e-12


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "dtype, digest", [("float64", "d80413a0049748f2"), ("float32", "182f62df34a390e1")]
)
def test_the_bits_of_the_polish_are_pinned_and_their_libraries_named(dtype, digest):
    """These bits rest on optax's L-BFGS. If a new optax changes them, seeded results change."""
    options = {"algorithm": "der", "ftol": 1, "polish": True, "runs": 4, "dtype": dtype}
    result = jaxde.minimize(rosenbrock, [(-2, 2)] * 3, **options)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert result.digest[:16] == digest
    assert (result.origin["optax"], result.origin["jax"]) == (optax.__version__, jax.__version__)


@pytest.mark.long
def test_a_checkpoint_outlives_an_upgrade_of_optax(tmp_path, monkeypatch):
    options = {"algorithm": "der", "ftol": 1, "polish": True, "checkpoint": tmp_path}
    first = jaxde.minimize(bowl, BOX, **options)
    monkeypatch.setattr(optax, "__version__", "99")
    again = jaxde.minimize(bowl, BOX, **options)
    assert (again.digest, again.origin["optax"]) == (first.digest, "99")
