import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, assert_same, python, rastrigin, rows_of

import jaxde
from jaxde.batch import kernel, lanes

SEARCH = "jaxde.minimize(helpers.rastrigin, helpers.BOX, runs=23, algorithm='debr18'{})"


def search(**options):
    return jaxde.minimize(rastrigin, BOX, **{"runs": 23, "algorithm": "debr18"} | options)


@pytest.mark.parametrize("name", ["debr18", "auto"])
@pytest.mark.optimised
def test_run_i_has_the_same_bits_however_it_is_batched(name):
    whole = search(algorithm=name, runs=300, batch_size=300)
    for first, runs, batch_size in [(0, 23, None), (5, 290, 7), (131, 9, 1)]:
        part = search(algorithm=name, first_run=first, runs=runs, batch_size=batch_size)
        assert_same(part, rows_of(whole, slice(first, first + runs)))


def test_one_digest_for_1_2_and_5_devices():
    call = SEARCH.format(", devices=n")
    script = f"import jaxde, helpers\nfor n in (1, 2, None): print({call}.digest)"
    assert python("-c", script, JAX_NUM_CPU_DEVICES="5").split() == [search().digest] * 3


def test_stragglers_move_to_a_narrower_kernel_with_the_same_bits(monkeypatch):
    def uneven(**options):
        scales = np.where(np.arange(64) % 20 == 0, 1e200, 1e-6)
        return jaxde.minimize(
            lambda x, s: s * jnp.sum(x**2), BOX, run_args=(scales,), algorithm="der", **options
        )

    expected, widths = uneven(batch_size=64), []

    def spy(*description):
        widths.append(description[3])
        return kernel.kernel_for(*description)

    monkeypatch.setattr(lanes, "is_compiled", lambda *_: True)
    monkeypatch.setattr(lanes, "kernel_for", spy)
    assert uneven().digest == expected.digest and widths[-1] < widths[0]


def test_several_generations_per_loop_test_change_nothing(monkeypatch):
    expected = search().digest
    monkeypatch.setattr(kernel, "stride_on", lambda _: 16)
    monkeypatch.setattr(kernel, "_kept", type(kernel._kept)())
    assert search().digest == expected


def test_progress(capsys):
    seen = []
    search(progress=lambda *counts: seen.append(counts))
    assert seen == sorted(seen) and seen[-1] == (23, 23) and capsys.readouterr() == ("", "")
    search(progress=True)
    assert "23/23" in capsys.readouterr().err


def test_a_tiny_inner_loop_compiles_in_silence(capfd):
    jaxde.minimize(rastrigin, [(-2, 2)] * 6, algorithm="crs8hc", record="best", max_evals=200)
    assert not capfd.readouterr().err
