"""Mistakes that JAX lets pass, and that would end in a confident wrong answer."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, bowl
from jax import lax
from jax.scipy.ndimage import map_coordinates
from scipy.optimize import NonlinearConstraint

import jaxde

pytestmark = pytest.mark.quick

SHORT = {"algorithm": "der", "max_evals": 40}
RNG = np.random.default_rng(0)
JITTERED = jax.jit(lambda x: x + np.random.normal())


def trace(fun, **options):
    """All that `solve` checks, without a compilation."""
    return jax.eval_shape(lambda: jaxde.solve(fun, BOX, jaxde.run_key(0, 0), **SHORT, **options))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.mean((x - RNG.normal(size=(4, 2))) ** 2),
        lambda x: bowl(x) + np.random.normal(),
        lambda x: bowl(x) * random.random(),
        lambda x: bowl(x, jnp.asarray(np.random.default_rng().normal(size=2))),
        lambda x: bowl(x, jnp.arange(99.0)[RNG.choice(99, 20)].sum()),
        lambda x: bowl(x, jax.random.normal(jax.random.key(random.getrandbits(30)))),
        lambda x: lax.scan(lambda f, v: (f + v * RNG.normal(), None), x[0], x)[0],
        jax.jit(lambda x: bowl(x, RNG.normal())),
        jaxde.portable(lambda x: bowl(x, RNG.normal())),
        lambda x: bowl(JITTERED(x)),
    ],
)
def test_a_frozen_draw_is_refused_with_the_cures(fun):
    with pytest.raises(ValueError, match=r"keep one draw.*args.*jaxde\.host"):
        trace(fun)


def test_minimize_refuses_a_frozen_draw_in_a_constraint():
    with pytest.raises(ValueError, match="keep one draw"):
        jaxde.minimize(bowl, BOX, constraints=lambda x: x[0] - RNG.normal(), **SHORT)


@pytest.mark.parametrize(
    "limit",
    [
        lambda x: x[0] <= 1,
        lambda x: [x[1], x[0] <= 1],
        jaxde.host(lambda x: float(x[0]) <= 1),
        jaxde.host(lambda x: x <= 1),
        jaxde.host(lambda x: x[:, 0] <= 1, vectorized=True),
    ],
)
def test_a_comparison_as_a_constraint_is_refused(limit):
    with pytest.raises(TypeError, match="True or False.*return a - b"):
        jaxde.minimize(bowl, BOX, constraints=limit, **SHORT)


def test_so_is_it_in_the_drop_in():
    limit = NonlinearConstraint(lambda x: x[0] <= 1, 0, np.inf)
    with pytest.raises(TypeError, match="True or False"):
        jaxde.scipy.differential_evolution(bowl, BOX, constraints=limit)


def test_a_comparison_that_must_be_true_is_no_mistake():
    trace(bowl, constraints=jaxde.Constraint(lambda x: x[0] <= 1, 1, 1))


def test_a_lower_limit_alone_has_no_upper_one_or_is_refused():
    for low in (0, 2):
        assert jaxde.Constraint(bowl, low=low) == jaxde.Constraint(bowl, low, np.inf)
    with pytest.raises(ValueError, match=r"high=np\.inf.*high=0"):
        jaxde.Constraint(bowl, low=-1)


def test_a_draw_that_is_the_same_each_time_is_no_mistake():
    def fun(x):
        return bowl(x, np.random.default_rng(1).normal(size=2)) + jnp.nan_to_num(np.nan)

    assert trace(fun).portable
    assert trace(jax.jit(fun)).portable


@pytest.mark.parametrize(
    "fun, index",
    [
        (lambda x: x[0] + x[2], 2),
        (lambda x: x[-3], -3),
        (lambda x: x[np.array([0, 5])].sum(), 5),
        (lambda x: x[jnp.arange(2) + 1].sum(), 2),
        (lambda x: jnp.outer(x, x)[1, 2], 2),
        (lambda x: jnp.outer(x, x)[:, 2].sum(), 2),
        (lambda x: x.at[2].set(0).sum(), 2),
        (lambda x: x.at[np.array([1, 3])].add(1).sum(), 3),
        (lambda x: jnp.take(x, 2), 2),
        (lambda x: jax.jit(lambda y, i: y[i])(x, 2), 2),
        (lambda x: jax.vmap(lambda i: x[i])(jnp.arange(3)).sum(), 2),
        (lambda x: lax.fori_loop(0, 3, lambda _, f: f + x[2], x[0]), 2),
        (lambda x: lax.cond(x[0] > 0, lambda: x[2], lambda: x[1]), 2),
        (jaxde.portable(lambda x: x[2]), 2),
    ],
)
def test_a_constant_index_past_the_end_is_an_error(fun, index):
    with pytest.raises(IndexError, match=f"index {index} .* size 2, at .*test_mistakes.py, line"):
        jaxde.minimize(fun, BOX, **SHORT)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[-2] + x[np.array([1, -1])].sum() + x[1:9].sum(),
        lambda x: x.at[np.array([2])].get(mode="clip").sum() + x.at[2].add(1, mode="drop").sum(),
        lambda x: jnp.take(x, np.array([1, 2]), fill_value=0).sum(),
        lambda x: lax.dynamic_slice(x, [5], [1])[0],
        lambda x: jax.ops.segment_sum(x, np.array([0, 7]), 2).sum(),
        lambda x: map_coordinates(x, [np.array([1.5])], order=1).sum(),
        lambda x: x[jnp.argmax(x) + 1],
    ],
)
def test_an_index_that_is_meant_or_is_not_constant_passes(fun):
    assert trace(fun).fun.shape == ()


def in_a_scan(x, groups):
    return lax.scan(lambda total, group: (total + x[group], None), x[0], groups)[0]


@pytest.mark.parametrize(
    "fun", [lambda x, g: x[g].sum(), lambda x, g: x[g.astype(int)[1]], in_a_scan]
)
def test_an_index_from_the_arguments_of_any_run_is_an_error(fun):
    groups = np.array([[0, 1], [1, 1], [1, 2]], np.uint8)
    with pytest.raises(IndexError, match=r"index 2 is out of bounds .* size 2, at"):
        jaxde.minimize(fun, BOX, args=(groups[2],), **SHORT)
    with pytest.raises(IndexError, match=r"index 2 is out of bounds .* size 2 in run 2.*from 0"):
        jaxde.minimize(fun, BOX, run_args=(groups,), **SHORT)
    trace(fun, args=(groups[0],))


DATA = list(np.arange(15.0).reshape(3, 5))


@pytest.mark.parametrize("items", [DATA, [list(d) for d in DATA], [{"y": d} for d in DATA]])
def test_a_list_of_data_sets_is_refused_unless_the_runs_are_told(items):
    def fun(x, data):
        return sum(jax.tree.leaves(data)) + 0 * x[0]

    with pytest.raises(ValueError, match=r"list of 3 items.*3 runs or the parts of 5.*np\.stack"):
        jaxde.minimize(fun, BOX, run_args=(items,), **SHORT)
    for given in ({"run_args": (tuple(items),)}, {"run_args": (items,), "runs": 5}):
        np.testing.assert_array_equal(jaxde.minimize(fun, BOX, **given, **SHORT).fun, sum(DATA))
    with pytest.raises(ValueError, match=r"np\.stack"):
        jaxde.minimize(fun, BOX, run_args=(items,), runs=3, **SHORT)


def test_a_host_objective_gets_a_frame_per_run(tmp_path):
    def search(frames):
        fun = jaxde.host(lambda x, frame: frame.y.sum() + len(frame.site[0]), tag="1")
        return jaxde.minimize(fun, BOX, run_args=(frames,), checkpoint=tmp_path, **SHORT)

    frames = [pd.DataFrame({"y": np.ones(n), "site": "ab"}) for n in (4, 5, 6)]
    assert search(frames).fun.tolist() == search(frames).fun.tolist() == [6, 7, 8]
    with pytest.raises(ValueError, match="of run 2 differ"):
        search([*frames[:2], frames[2].assign(y=2.0)])


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jaxde.solve(bowl, BOX, jaxde.run_key(0, 0), x0=x, **SHORT).fun,
        jaxde.portable(bowl),
    ],
)
def test_float64_for_a_tpu_is_refused_in_plain_words(fun, x64):
    with pytest.raises(ValueError, match="a tpu device has no float64: use dtype='float32'"):
        jax.export.export(jax.jit(fun), platforms=["tpu"])(np.zeros(2))
