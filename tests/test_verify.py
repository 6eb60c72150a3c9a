import copy
import platform

import numpy as np
import pytest
from helpers import python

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
    assert "All digests agree" in output and output.count("float") == output.count(precision) > 0


def test_a_mismatch_exits_1_and_names_the_first_operation(monkeypatch, capsys):
    found = copy.deepcopy(check.stored())
    found["float32"]["operations"] |= {"divide": "0", "tan": "0"}
    monkeypatch.setattr(check, "measure", lambda *_: found)
    assert main(["verify"]) == 1
    assert "In float32, the first operation that differs is: divide" in capsys.readouterr().out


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
