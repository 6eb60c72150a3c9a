from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from expressions import LONG_SEEDS, MATRIX, STEPS, expression
from helpers import BOX, bowl, python
from jax import lax

import jaxde

pytestmark = pytest.mark.optimised


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(6))
def test_random_expressions_agree_to_rounding_and_bit_for_bit_at_any_batch_size(seed, dtype):
    fun, x = expression(seed), np.random.default_rng(seed).uniform(-1, 1, (5000, 6)).astype(dtype)
    rewritten = jax.jit(jax.vmap(jaxde.portable(fun)))
    values, slack = np.array(rewritten(x)), 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(values, jax.jit(jax.vmap(fun))(x), rtol=slack, atol=slack)
    np.testing.assert_array_equal(
        np.concatenate([rewritten(x[i : i + 7]) for i in range(0, 70, 7)]), values[:70]
    )
    np.testing.assert_array_equal([rewritten(x[i : i + 1])[0] for i in range(70)], values[:70])


@pytest.mark.sweep
@pytest.mark.parametrize("seed", LONG_SEEDS)
def test_long_expressions_agree_too_and_so_do_their_gradients(seed):
    dtype = [np.float32, np.float64][seed % 2]
    fun, x = expression(seed), np.random.default_rng(seed).uniform(-1, 1, (700, 6)).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        rewritten = jax.jit(jax.vmap(jax.value_and_grad(jaxde.portable(fun))))
        found, expected = rewritten(x), jax.jit(jax.vmap(jax.value_and_grad(fun)))(x)
        few = rewritten(x[:3])
    for all_rows, right, some_rows in zip(found, expected, few, strict=True):
        slack = 3000 * np.finfo(dtype).eps
        np.testing.assert_allclose(all_rows, right, rtol=slack, atol=slack)
        np.testing.assert_array_equal(some_rows, np.asarray(all_rows)[:3])


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 5, 6])
def test_gradients_are_right_and_portable(seed, x64):
    fun, x = expression(seed), np.random.default_rng(seed).uniform(-1, 1, (300, 6))
    gradient = jax.jit(jax.vmap(jax.grad(jaxde.portable(fun))))
    np.testing.assert_allclose(
        gradient(x), jax.jit(jax.vmap(jax.jacfwd(fun)))(x), rtol=1e-10, atol=1e-12
    )
    np.testing.assert_array_equal(gradient(x[:7]), gradient(x)[:7])


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, s, xp: x * x[::-1] + x / 3 + 0.1 + 0.2,
        lambda x, s, xp: x / s + x / x[0] * 0.3 * 0.7,
        lambda x, s, xp: xp.asarray(MATRIX[0]) / x[0] + xp.asarray(MATRIX[1]) / 3 + s / 7,
        lambda x, s, xp: x / (s / x) / (x / 3) + x / xp.sqrt(abs(x)),
    ],
)
def test_it_rounds_as_numpy_does_whatever_is_shared(fun, x64):
    x = np.random.default_rng(0).normal(size=(300, 6))
    rewritten = jax.jit(jax.vmap(jaxde.portable(lambda x, s: fun(x, s, jnp)), (0, None)))
    np.testing.assert_array_equal(rewritten(x, 1.7), [fun(row, 1.7, np) for row in x])


@pytest.mark.sweep
def test_shared_operands_give_the_bits_of_unshared_ones(dtype):
    def everything(a, b):
        return [a / b, 1 / a, a**b, jnp.arctan2(a, b), jnp.log(a), jnp.tan(a), jnp.tanh(a)]

    def shared(a, b):
        return everything(jnp.full(9, a), jnp.full(9, b))

    a, b = np.random.default_rng(0).uniform(0.1, 9, (2, 300)).astype(dtype)
    expected = np.array(jax.jit(jaxde.portable(everything))(a, b))
    np.testing.assert_array_equal(expected[0], a / b)
    together, alone = jax.jit(jax.vmap(jaxde.portable(shared))), jax.jit(jaxde.portable(shared))
    np.testing.assert_array_equal(np.array(together(a, b))[..., 4], expected)
    np.testing.assert_array_equal(np.array([*map(alone, a, b)])[..., 4].T, expected)


def test_compiling_changes_no_bit_of_what_runs_operation_by_operation():
    def fun(x, shared):
        rng = np.random.default_rng(0)
        values = [x, jnp.full(6, x[0]), jnp.full(6, shared), jnp.full(6, 7.1), jnp.arange(1.0, 7)]
        for k in rng.permutation(20) % 4:
            a, b = (values[i] for i in rng.choice([0, 1, 2, 3, 4, -1], 2))
            values.append(STEPS[k](a, b))
        return values

    x = np.random.default_rng(0).uniform(-1, 1, (200, 6)).astype(np.float32)
    rewritten = jax.vmap(jaxde.portable(fun), (0, None))
    with jax.disable_jit():
        expected = rewritten(x, 1.3)
    np.testing.assert_array_equal(jax.jit(rewritten)(x, 1.3), expected)


def test_an_exponent_gives_the_same_bits_as_a_literal_and_traced(dtype):
    x, exponents = np.linspace(-3, 3, 500, dtype=dtype), [*map(float, range(-8, 9)), 0.3]
    literal = jax.jit(jaxde.portable(lambda x: jnp.stack([x**y for y in exponents])))(x)
    traced = jax.jit(jaxde.portable(jnp.power))(x, np.array(exponents, dtype)[:, None])
    np.testing.assert_array_equal(literal, traced)


def test_a_loop_under_vmap_stops_row_by_row():
    def fun(x):
        return jax.vmap(lambda a: lax.while_loop(lambda c: c[0] < 5, lambda c: c + 1.5, a))(x)

    x = jnp.array([[0.0, 1], [4, 1], [6, 1]])
    np.testing.assert_array_equal(jaxde.portable(fun)(x), [[6, 7], [5.5, 2.5], [6, 1]])


def test_a_function_applied_at_an_index_is_run_as_it_is():
    def fun(x):
        return bowl(x.at[0].apply(jnp.exp))

    result = jaxde.minimize(fun, BOX, algorithm="der")
    assert result.x == pytest.approx([np.log(0.5), 0.5], abs=1e-3) and not result.portable


def test_a_subnormal_literal_counts_as_zero(dtype):
    subnormal = float(np.finfo(dtype).tiny) / 4
    fun = jaxde.portable(lambda x: jnp.asarray(subnormal, x.dtype) * 1e30 * x)
    assert jax.jit(fun)(dtype(3)) == 0


def test_what_is_not_covered_is_never_passed_off():
    def fun(x):
        return lax.scan(lambda f, v: (f + jax.scipy.special.i1e(v) ** 2, None), 0 * x[0], x)[0]

    with pytest.raises(ValueError, match="bessel_i1e"):
        jaxde.portable(fun)(jnp.zeros(2))
    with pytest.raises(ValueError, match="bessel_i1e"):
        jaxde.minimize(fun, BOX, portable=True)
    result = jaxde.minimize(fun, BOX, algorithm="der")
    assert result.success and not result.portable and "not portable" in str(result)
    assert not jaxde.minimize(bowl, BOX, algorithm="der", portable=False).portable


@pytest.mark.long
def test_without_the_rewrite_the_instruction_set_changes_a_digest():
    processor = Path("/proc/cpuinfo")
    if not processor.exists() or " fma " not in processor.read_text():
        pytest.skip("needs an x86 processor with fused multiply-add")
    script = """
import jaxde, helpers
for portable in (True, False):
    options = dict(algorithm="der", runs=9, batch_size=9, portable=portable)
    print(jaxde.minimize(helpers.rosenbrock, [(-2, 2)] * 5, **options).digest)
"""
    old, new = (
        python("-c", script, XLA_FLAGS=f"--xla_cpu_max_isa={isa}").split()
        for isa in ("SSE4_2", "AVX2")
    )
    assert old[0] == new[0] and old[1] != new[1]


def bits(values):
    return np.asarray(values).view(f"i{np.asarray(values).itemsize}").tolist()


@pytest.mark.quick
@pytest.mark.parametrize(
    "fun",
    [lambda x: x % 3, lambda x: jnp.maximum(x, -1), lambda x: jnp.where(x < 1, x, 1), jnp.sin],
    ids=["remainder", "maximum", "where", "sin"],
)
def test_a_subnormal_input_gives_the_bits_of_zero(fun, dtype):
    subnormal = np.finfo(dtype).tiny / dtype(4)
    assert bits(jax.jit(jaxde.portable(fun))(subnormal)) == 0


@pytest.mark.quick
def test_no_operation_makes_a_subnormal(dtype):
    tiny, whole = np.finfo(dtype).tiny, np.dtype(f"i{np.dtype(dtype).itemsize}").type

    def fun(a, b, n):
        return [lax.rem(a, b), lax.bitcast_convert_type(n, dtype), lax.sub(1.5 * tiny, tiny)]

    results = jax.jit(jaxde.portable(fun))(2.25 * tiny, 2 * tiny, whole(5))
    assert [bits(result) for result in results] == [0, 0, 0]


@pytest.mark.quick
def test_a_nan_has_no_sign(dtype):
    def fun(a, b):
        both = jnp.stack([a * b, -(a * b)])
        return jnp.copysign(1, both), lax.top_k(jnp.append(both, a), 2)[1]

    signs, largest = jax.jit(jaxde.portable(fun))(dtype(np.inf), dtype(0))
    assert signs.tolist() == [1, 1]
    assert largest.tolist() == [0, 1]


def test_a_search_takes_subnormal_arguments_and_starts_as_zero():
    def fun(x, floor):
        return jnp.where(x[0] < 1, floor, x[0])

    result = jaxde.minimize(fun, BOX, args=(1e-310,), x0=[1e-310, 0], algorithm="der")
    assert bits([result.fun, result.x[0]]) == [0, 0]
