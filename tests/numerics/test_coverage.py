import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl
from jax import lax, random
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import jaxde
from jaxde.numerics.rules import RULES

QUICK = {"algorithm": "der", "max_evals": 200}


def spectrum(x):
    return jnp.linalg.eigvalsh(jnp.outer(x, x))[-1]


def again(x):
    def step(total, _):
        return total + jnp.linalg.eigvalsh(jnp.outer(x, x))[-1], None

    return lax.scan(step, 0 * x[0], length=2)[0]


@pytest.mark.long
def test_an_unportable_result_names_the_cause_and_the_line(tmp_path):
    for fun, offset in ((spectrum, 1), (again, 2), (jax.jit(spectrum), 1)):
        result = jaxde.minimize(fun, BOX, **QUICK)
        line = inspect.getsourcelines(fun)[1] + offset
        cause = f"an eigensolver (eigh) at test_coverage.py, line {line},"
        assert not result.portable
        assert cause in result.origin["unportable"]
        assert cause in str(result)
    result.save(tmp_path / "result.npz")
    assert cause in str(jaxde.load(tmp_path / "result.npz"))
    assert cause in jaxde.solve(spectrum, BOX, jaxde.run_key(0, 0), **QUICK).origin["unportable"]


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (bowl, {"portable": False}, "portable=False"),
        (jaxde.host(bowl), {}, "on the host"),
        (lambda x: bowl(x.astype(jnp.bfloat16)), {}, "numbers in bfloat16"),
        (lambda x: abs(jnp.arcsin(x[0] + 1j)), {}, "asin of complex numbers"),
        (
            lambda x: x[0] * random.normal(random.key(0, impl="rbg")),
            {},
            "another kind than threefry",
        ),
        (
            lambda x: jax.pure_callback(np.abs, x, x, vmap_method="expand_dims")[0],
            {},
            "a callback",
        ),
        (lambda x: lax.digamma(3 + x[0]), {"polish": True}, None),
        (
            lambda x: jax.grad(lax.digamma)(3 + x[0]),
            {"polish": True},
            "its gradient uses polygamma",
        ),
    ],
)
def test_every_cause_is_put_in_words(fun, options, words):
    result = jaxde.minimize(fun, BOX, **QUICK, **options)
    assert result.portable == (words is None)
    assert words in result.origin["unportable"] if words else "unportable" not in result.origin


@pytest.mark.long
@pytest.mark.parametrize("method", ["sequential", "expand_dims", "broadcast_all"])
def test_a_callback_sees_float64_on_whatever_thread_it_runs(method):
    def on_the_host(x, z):
        assert (x.dtype, z.dtype) == (np.float64, np.complex128)
        return np.abs(np.asarray(x) - 0.1).sum(-1), np.conj(z), np.asarray(x) > 0

    def fun(x):
        z = lax.complex(x[0], x[1])
        value, conjugate, _ = jax.pure_callback(
            on_the_host, (x[0], z, x > 0), x, z, vmap_method=method
        )
        return value + conjugate.imag

    result = jaxde.minimize(fun, [(-2, 2)] * 2, algorithm="der", max_evals=100, runs=50)
    assert result.fun == pytest.approx(np.abs(result.x - 0.1).sum(1) - result.x[:, 1], abs=1e-14)


@pytest.mark.quick
def test_demanding_the_rewrite_raises_without_a_word_about_precision():
    def fun(x):
        return spectrum(x) if x.dtype == np.float64 else bowl(x)

    with pytest.raises(ValueError, match="cannot be made portable: it uses an eigensolver"):
        jaxde.minimize(fun, BOX, portable=True)


@pytest.mark.quick
def test_every_platform_gets_the_branch_of_the_cpu():
    def fun(x):
        return lax.platform_dependent(x, cpu=lambda x: x + 1234, default=lambda x: x + 5678)

    text = jax.export.export(jax.jit(jaxde.portable(fun)), platforms=["cuda"])(1.0).mlir_module()
    assert "1.234" in text
    assert "5.678" not in text


def draws(key, rate):
    first, second = random.split(random.fold_in(key, 3))
    return {
        "exact": [
            random.bits(first, (5,)),
            random.uniform(first, (3, 7)),
            random.randint(second, (9,), 0, 100),
            random.permutation(second, 9),
            random.poisson(first, rate * 10, (9,)),
            jax.vmap(lambda k: random.bernoulli(k, 0.3, (4,)))(random.split(random.key(5), 3)),
        ],
        "rounded": [
            random.normal(first, (9,)),
            random.gamma(first, rate, (9,)),
            random.truncated_normal(second, -1, rate, (9,)),
        ],
    }


@pytest.mark.long
@pytest.mark.parametrize("partitionable", [True, False])
def test_jax_random_keeps_its_streams(partitionable, x64):
    with jax.threefry_partitionable(partitionable):
        found, expected = (jax.jit(f)(random.key(1), 1.5) for f in (jaxde.portable(draws), draws))
    np.testing.assert_equal(*jax.device_get([found["exact"], expected["exact"]]))
    np.testing.assert_allclose(found["rounded"], expected["rounded"], 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("portable", [True, False])
def test_the_flags_of_jax_random_are_recorded_and_obeyed(portable):
    def fun(x):
        return bowl(x, random.uniform(random.key(0), (2,)))

    for flag in (True, False):
        with jax.threefry_partitionable(flag):
            result = jaxde.minimize(fun, BOX, algorithm="der", portable=portable)
            with jax.enable_x64(True):
                np.testing.assert_allclose(result.x, random.uniform(random.key(0), (2,)), atol=1e-3)
        assert result.origin["random_flags"]["jax_threefry_partitionable"] == flag


def test_each_run_can_have_a_typed_key():
    keys = random.split(random.key(0), 3)
    result = jaxde.minimize(
        lambda x, key: bowl(x, random.uniform(key, (2,), np.float32)),
        BOX,
        run_args=(keys,),
        algorithm="der",
    )
    np.testing.assert_allclose(
        result.x, jax.vmap(lambda k: random.uniform(k, (2,)))(keys), atol=1e-3
    )
    with pytest.raises(ValueError, match="one row per run"):
        jaxde.minimize(lambda x, key: bowl(x), BOX, run_args=(keys[0],))


@pytest.fixture
def shifted_p():
    primitive = Primitive("shifted")
    primitive.def_abstract_eval(lambda x, by: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x, by: x - by, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, lambda tangent, x, by: tangent)
    yield primitive
    RULES.pop("shifted", None)


@pytest.mark.long
def test_a_user_covers_a_primitive_and_can_change_the_rule(shifted_p):
    def search():
        fun = lambda x: bowl(shifted_p.bind(x, by=0.25), 0)  # noqa: E731
        return jaxde.minimize(fun, BOX, algorithm="der", polish=True)

    assert "the primitive shifted" in search().origin["unportable"]
    for factor in (1, 2):
        jaxde.add_rule(shifted_p, lambda x, by, factor=factor: x - factor * by)
        result = search()
        assert result.portable
        np.testing.assert_allclose(result.x, 0.25 * factor, atol=1e-6)


@pytest.mark.quick
def test_a_bad_rule_is_refused(shifted_p):
    fun = jaxde.portable(lambda x: shifted_p.bind(x, by=1))
    for rule, words in [
        (lambda x, by: x.sum(), "shapes"),
        (lambda x, by: shifted_p.bind(x, by=by), "itself"),
        (lambda x, by: jax.scipy.special.i0e(x), "Bessel"),
    ]:
        jaxde.add_rule(shifted_p, rule)
        with pytest.raises(ValueError, match=words):
            fun(jnp.ones(2))
    with pytest.raises(ValueError, match="covered already"):
        jaxde.add_rule(lax.exp_p, jnp.exp)
    with pytest.raises(TypeError, match="takes a JAX primitive"):
        jaxde.add_rule(jnp.exp, jnp.exp)
