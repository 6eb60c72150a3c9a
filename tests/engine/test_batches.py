import jax.numpy as jnp
import pytest
from helpers import BOX, assert_same, python, rastrigin, rows_of

import jaxde

SEARCH = "jaxde.minimize(helpers.rastrigin, helpers.BOX, runs=23, algorithm='debr18'{})"


def search(**options):
    return jaxde.minimize(rastrigin, BOX, **{"runs": 23, "algorithm": "debr18"} | options)


@pytest.mark.sweep("debr18")
@pytest.mark.parametrize("name", ["debr18", "auto"])
@pytest.mark.optimised
def test_run_i_has_the_same_bits_however_it_is_batched(name):
    whole = search(algorithm=name, runs=300, batch_size=300)
    for first, runs, batch_size in [(0, 23, None), (5, 290, 7), (131, 9, 1)]:
        part = search(algorithm=name, first_run=first, runs=runs, batch_size=batch_size)
        assert_same(part, rows_of(whole, slice(first, first + runs)))


@pytest.mark.long
def test_one_digest_for_1_2_and_5_devices():
    call = SEARCH.format(", devices=n")
    script = f"import jaxde, helpers\nfor n in (1, 2, None): print({call}.digest)"
    assert python("-c", script, JAX_NUM_CPU_DEVICES="5").split() == [search().digest] * 3


def test_progress(capsys):
    seen = []
    search(progress=lambda *counts: seen.append(counts))
    assert seen == sorted(seen) and seen[-1] == (23, 23) and capsys.readouterr() == ("", "")
    search(progress=True)
    assert "23/23" in capsys.readouterr().err


def test_the_bar_says_when_it_waits_for_the_compiler(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    for is_new in (True, False):
        jaxde.minimize(lambda x: jnp.sum(x**6), BOX, algorithm="der", progress=True)
        assert ("compiling" in capsys.readouterr().err) == is_new


def test_a_tiny_inner_loop_compiles_in_silence(capfd):
    jaxde.minimize(rastrigin, [(-2, 2)] * 6, algorithm="crs8hc", record="best", max_evals=200)
    assert not capfd.readouterr().err
