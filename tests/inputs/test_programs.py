"""A call derives nothing again from a trace that it has met, unless the trace could mislead."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import BOX, bowl

import jaxde
from jaxde.inputs.objectives.functions import Functions
from jaxde.inputs.space.space import Space


def taken_in(fun, *args):
    functions, dtypes = Functions(fun, (), args, ()), [np.dtype("float32")]
    return functions.take_in(lambda dtype: Space.of(BOX, dtype), dtypes, "auto", True)[1]


def test_a_second_call_traces_once_and_takes_its_own_data():
    traces = []

    def fun(x, centre):
        traces.append(1)
        return bowl(x, centre) * 1.0625

    jaxde.minimize(fun, BOX, args=(0.25,), algorithm="der")
    traces.clear()
    result = jaxde.minimize(fun, BOX, args=(-1.0,), algorithm="der")
    assert len(traces) == 1
    np.testing.assert_allclose(result.x, -1, atol=1e-3)


def test_an_array_that_is_closed_over_is_never_an_earlier_one():
    for centre in (np.ones(2), np.full(2, 3.0)):
        for wrap in (lambda fun: fun, jax.jit):
            objective = taken_in(wrap(lambda x, c=centre: jnp.sum((x - c) ** 2))).prepared()
            assert objective(jnp.zeros(2)).value == np.sum(centre**2)
            np.testing.assert_array_equal(objective.slope(jnp.zeros(2)), -2 * centre)


def test_nor_is_a_custom_derivative():
    for slope in (2.0, 3.0):
        fun = jax.custom_jvp(lambda x: jnp.sum(x))
        fun.defjvp(lambda at, along, slope=slope: (jnp.sum(at[0]), slope * jnp.sum(along[0])))
        np.testing.assert_array_equal(taken_in(fun).prepared().slope(jnp.zeros(2)), slope)
