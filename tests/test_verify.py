import platform

import jax
import numpy as np
import pytest
from helpers import python
from scipy import optimize

import jaxde
from jaxde.cli import main
from jaxde.verification import cases, check

on_x86 = platform.machine() in ("x86_64", "AMD64")
OTHER_STREAM = {"JAX_THREEFRY_PARTITIONABLE": "0", "JAX_RANDOM_SEED_OFFSET": "5"}


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "isa, flags, precision",
    [
        ("SSE4_2", {"JAX_ENABLE_X64": "1", "JAX_DEFAULT_PRNG_IMPL": "rbg"}, "float32"),
        ("AVX2", {"JAX_ENABLE_X64": "0", **OTHER_STREAM}, "float64"),
    ],
)
def test_the_stored_bits_hold_for_other_instruction_sets_and_flags(isa, flags, precision, tmp_path):
    flags |= {"XLA_FLAGS": f"--xla_cpu_max_isa={isa}" * on_x86, "XDG_CACHE_HOME": str(tmp_path)}
    output = python("-m", "jaxde", "verify", "--dtype", precision, **flags)
    assert "All digests agree" in output and output.count("float") == output.count(precision) > 30


def test_a_mismatch_exits_1_and_names_the_first_operation(monkeypatch, capsys):
    def measure(*_):
        digests = check.stored()["float32"]["operations"] | {"divide": "0", "tan": "0"}
        yield check.Found("float32", "operations", digests)
        assert "float32  the first operation that differs is: divide" in capsys.readouterr().out
        yield check.Found(
            "float32", "searches", {"der": check.stored()["float32"]["searches"]["der"]}
        )

    monkeypatch.setattr(check, "measure", measure)
    assert main(["verify"]) == 1
    assert "does NOT give" in capsys.readouterr().out


@pytest.mark.optimised
@pytest.mark.quick
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_stored_digest_of_the_divisions_has_numpys_values(precision):
    options = cases.searches([])["divisions"] | {"dtype": precision, "seed": 2007}
    result = jaxde.minimize(bounds=[(-3, 4)] * 3, **options)
    x = result.x.T
    expected = sum(abs(x)) / 7 + np.square((x[0] - 1) / 3) + abs(x / 11 - 0.1).max(0) / 3
    np.testing.assert_array_equal(result.fun, expected)
    assert result.digest[:16] == check.stored()[precision]["searches"]["divisions"]


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_stored_digest_of_large_remainders_has_numpys_values(precision, monkeypatch):
    name = "remainder of a large quotient"
    only = {"a": lambda a, b: a, "b": lambda a, b: b, name: cases.OPERATIONS[name]}
    digest = cases._digest
    monkeypatch.setattr(cases, "OPERATIONS", only)
    monkeypatch.setattr(cases, "_digest", np.asarray)
    found = cases.operation_digests(precision, jax.devices()[0])
    expected = np.fmod(np.ldexp(found["a"], 3 * np.arange(40)), found["b"])
    assert digest(found[name]) == digest(expected) == check.stored()[precision]["operations"][name]


@pytest.mark.long
@pytest.mark.optimised
def test_the_stored_digests_of_the_wide_and_the_constrained_search_are_right():
    stored, every = check.stored()["float64"]["searches"], cases.searches([])
    narrow = every["debr18, wide"] | {"batch_size": 64}
    assert cases.search_digest(narrow, "float64", jax.devices()[0]) == stored["debr18, wide"]
    options = every["relay, constraints"] | {"runs": 3, "seed": 2007, "max_evals": 1200}
    result = jaxde.minimize(cases._bowl, [(-3, 4)] * 3, **options)
    limits = [
        {"type": "ineq", "fun": lambda x: x[0] * x[1] - 1},
        {"type": "eq", "fun": lambda x: x.sum() - 3},
    ]
    with jax.enable_x64(True):
        least = optimize.minimize(cases._bowl, [1.2, 1, 0.7], constraints=limits, tol=1e-12).fun
    np.testing.assert_allclose(result.fun, least, rtol=1e-4)
    assert result.digest[:16] == stored["relay, constraints"]
