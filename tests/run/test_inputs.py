import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl, python
from scipy.optimize import Bounds

import jaxde
from jaxde import algorithms


def never(x):
    raise AssertionError("the objective was evaluated")


def quick(fun=bowl, bounds=BOX, **options):
    return jaxde.minimize(fun, bounds, algorithm="der", **options)


@pytest.mark.parametrize(
    "bounds, words",
    [
        ([(2, -2), (-2, 2)], r"bounds\[0\].*low above"),
        ([(0, 1), (0, np.inf)], r"bounds\[1\].*finite"),
        ([(np.nan, 1)], r"bounds\[0\]"),
        ([(0, 1), (None, 1)], r"bounds\[1\]"),
        ([(0, 1), (0, 1, 2)], r"bounds\[1\]"),
        ([], "pair"),
        ((np.array([-5, -5]), np.array([5, 5])), "jaxde.Box"),
        ([(-1e308, 1e308)], r"bounds\[0\].*within"),
        (jaxde.Box({"a": np.zeros(2)}, {"a": np.array([1, -1])}), r"bounds\['a'\]\[1\]"),
    ],
)
def test_bad_bounds_are_named(bounds, words):
    with pytest.raises(ValueError, match=words):
        jaxde.minimize(never, bounds)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"max_evals": 5}, "max_evals.*population"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**12}, "GiB.*first_run"),
        ({"runs": 10**5, "max_evals": 10**9, "record": "best"}, "GiB.*thin"),
        ({"algorithm": "debr81"}, "did you mean 'debr18'"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**64}, "seed"),
        ({"ftol": -1}, "ftol"),
        ({"target": np.nan}, "target"),
        ({"x0": [3, 0]}, "x0 is outside"),
        ({"x0": [0, 0, 0]}, "x0 does not fit"),
        ({"dtype": "float16"}, "dtype"),
        ({"record": "bets"}, "did you mean 'best'"),
        ({"batch_size": 0}, "batch_size"),
        ({"devices": 99}, "devices"),
        ({"portable": "yes"}, "portable"),
        ({"progress": "loud"}, "progress"),
        ({"integrality": [True] * 3}, "integrality"),
        ({"runs": 3, "run_args": (np.zeros(4),)}, r"runs has 3, run_args\[0\] has 4"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxde.minimize(bowl, BOX, **options)


@pytest.mark.parametrize(
    "name, options, words",
    [
        ("de", {"CR": 1.5}, "CR must be a number from 0 to 1"),
        ("de", {"mutation": "rand/2", "population": 5}, "at least 6"),
        ("de", {"mutation": "rnd/1"}, "did you mean 'rand/1'"),
        ("lshade", {"islands": 2}, "fixed size"),
        ("zaharie", {"islands": 4, "population": 50}, "does not divide"),
        ("jade", {"avoid_large": True}, "competitive"),
        ("jade", {"populaton": 9}, "did you mean 'population'"),
    ],
)
def test_bad_algorithms_are_named(name, options, words):
    with pytest.raises(ValueError, match=words):
        algorithms.get(name, **options)


@pytest.mark.parametrize(
    "fun, words",
    [
        (lambda x: x, r"shape \(2,\)"),
        (lambda x: (x[0], x[1]), "tuple"),
        (lambda x: x[0] * 1j, "complex"),
        (lambda x: None, "None"),
        (lambda x: np.sin(x).sum(), r"jaxde\.host\(fun\)"),
        (lambda x: math.sin(x[0]), r"jaxde\.host\(fun\)"),
        (lambda x: x[0] if x[0] > 0 else 1.0, r"jaxde\.host\(fun\)"),
        (lambda x: np.array([x[0], x[1]]).sum(), r"jaxde\.host\(fun\)"),
    ],
)
def test_bad_objectives_are_named(fun, words):
    with pytest.raises(TypeError, match=words):
        jaxde.minimize(fun, BOX)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "shape", [lambda f: f[None], lambda f: (1e4 * f).astype(int), lambda f: f.astype(jnp.float32)]
)
def test_other_kinds_of_number_are_accepted(shape):
    result = quick(lambda x: shape(bowl(x)))
    assert result.fun.dtype == np.float64 and abs(result.x - 0.5).max() < 0.02


def test_every_form_of_bounds_gives_the_same_bits():
    forms = [
        BOX,
        tuple(BOX),
        [[-2.0, 2.0]] * 2,
        np.array(BOX),
        jnp.array(BOX),
        Bounds([-2, -2], [2, 2]),
    ]
    forms += [jaxde.Box([-2, -2], [2, 2]), jaxde.Box(np.full(2, -2), 2)]
    assert len({quick(bounds=form).digest for form in forms}) == 1


def test_x0_on_a_bound_is_evaluated_exactly():
    result = quick(lambda x: abs(x[0] - 0.1), [(0.1, 0.2)], x0=[0.1])
    assert result.x[0] == 0.1 and result.fun == 0


@pytest.mark.long
def test_a_huge_box_keeps_the_users_digits():
    result = jaxde.minimize(lambda x: abs(x[0] - 1), [(-1e300, 1e300)], max_evals=10**5, runs=6)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_seeds_and_runs_never_collide(dtype):
    digests = {
        quick(seed=s, first_run=i, dtype="float64").digest
        for s, i in [(1, 0), (2**32 + 1, 0), (0, 1), (0, 2**32 + 1)]
    }
    assert len(digests) == 4
    assert quick(seed=jax.random.key(1), dtype="float64").digest in digests


def test_new_values_compile_nothing(compilations):
    quick(args=(0.1,))
    compilations.clear()
    result = quick(
        lambda x, c: bowl(x, c), [(-3, 1)] * 2, args=(-2.0,), seed=4, max_evals=9000, target=1e-5
    )
    assert not compilations and result.x == pytest.approx([-2, -2], abs=1e-2)


def test_a_rebound_array_is_a_new_problem():
    def fun(x):
        return bowl(x, centre)

    for centre in (np.array([1.0, 1.0]), np.array([-1.0, 0.0]), 0.25, 0.75):
        assert quick(fun).x == pytest.approx(np.broadcast_to(centre, 2), abs=1e-3)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:searching in float32")
@pytest.mark.parametrize("form", ["plain", "jitted", "inner jit", "scan"])
@pytest.mark.parametrize("before", [False, True])
def test_float32_calls_work_around_a_search(form, before):
    centre = np.array([0.3, 0.7])

    def plain(x):
        return bowl(x, centre)

    jitted = jax.jit(plain)
    fun = {
        "plain": plain,
        "jitted": jitted,
        "inner jit": lambda x: jitted(x),
        "scan": lambda x: jax.lax.scan(lambda f, _: (f + plain(x), None), 0 * x[0], length=1)[0],
    }[form]
    users = jax.jit(fun)
    if before:
        users(jnp.zeros(2))
    result = quick(fun)
    assert result.x == pytest.approx(centre, abs=1e-3) and (before or result.x.dtype == np.float64)
    value = users(jnp.zeros(2))
    assert value.dtype == np.float32 and value == pytest.approx(0.58)
    assert jax.jit(lambda x: fun(x) + 1)(jnp.zeros(2)) == pytest.approx(1.58)


def test_an_objective_that_needs_float32_gets_it_or_says_so():
    def fun(x):
        return jax.lax.scan(lambda f, v: (f + v**2, None), jnp.zeros((), jnp.float32), x)[0]

    with pytest.warns(UserWarning, match="searching in float32"):
        assert quick(fun).x.dtype == np.float32
    with pytest.raises(TypeError, match="dtype='float32'"):
        quick(fun, dtype="float64")


def test_float32_constants_are_pointed_out():
    centre = jnp.array([0.1, 0.2])
    with pytest.warns(UserWarning, match="float32 constants"):
        quick(lambda x: bowl(x, centre))


def test_minimize_under_jit_points_to_solve():
    for transformed in (jax.jit(lambda c: quick(args=(c,)).fun), jax.jit(lambda _: quick().fun),
                        jax.grad(lambda c: quick(lambda x: bowl(x, c)).fun)):  # fmt: skip
        with pytest.raises(TypeError, match=r"jaxde\.solve"):
            transformed(0.5)


def test_the_import_is_light_and_settings_are_left_alone():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxde
assert not {"optax", "scipy", "matplotlib", "rich", "jinja2", "chex"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 1)  # raises once a backend has started
result = jaxde.minimize(lambda x: x[0] ** 2, [(-1, 1)], algorithm="der")
print(result.x.dtype, [k for k, v in before.items() if jax.config.values[k] != v])
"""
    assert python("-c", script) == "float64 ['jax_num_cpu_devices']"
