"""Which kernel a job runs in decides how long it takes, and nothing else."""

import collections

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, assert_same, bowl, python, rastrigin, rows_of

import jaxde
from jaxde.engine import choice, kernel, shelf
from jaxde.engine.kernel import Build


@pytest.fixture(autouse=True)
def fused_on_one_core(monkeypatch):
    monkeypatch.setattr(choice, "SMALL_WORK", 0)
    monkeypatch.setattr(choice.hardware, "cores", lambda: 1)


def test_other_numbers_of_runs_use_the_kernel_that_is_there(builds):
    whole = jaxde.minimize(rastrigin, BOX, runs=40, algorithm="der")
    for runs in (39, 33, 25):
        part = jaxde.minimize(rastrigin, BOX, runs=runs, algorithm="der")
        assert_same(part, rows_of(whole, slice(runs)))
    assert len(builds) == 1


def test_a_far_larger_job_gets_a_kernel_of_its_own(builds):
    for runs in (1, 2000):
        jaxde.minimize(bowl, BOX, runs=runs, algorithm="der", max_evals=100)
    assert builds[0].width == 1 and builds[1].width > 50


def test_the_shelf_gives_up_a_stand_in_when_it_has_cost_a_compilation():
    kept, wanted = shelf.Shelf("cpu"), Build(8, optimised=True)
    stand_in = Build(8, optimised=False, stepped=True)
    kept.kernels[stand_in] = collections.namedtuple("Kernel", "compile_seconds")(2.0)
    kept.note(stand_in, wanted, 8, seconds=2.0)
    assert kept.choose(wanted, 8, stand_in) == stand_in
    kept.note(stand_in, wanted, 8, seconds=1.0)
    assert kept.choose(wanted, 8, stand_in) == wanted


def test_a_narrow_kernel_stands_in_for_a_wide_one_on_a_cpu_but_not_on_a_gpu():
    narrow, wide = Build(100, optimised=True), Build(2**16, optimised=True)
    for platform, expected in (("cpu", narrow), ("gpu", wide)):
        kept = shelf.Shelf(platform)
        kept.kernels[narrow] = collections.namedtuple("Kernel", "compile_seconds")(2.0)
        assert kept.choose(wide, 10**6, None) == expected


def test_stragglers_move_to_a_narrower_kernel_with_the_same_bits(builds):
    def uneven(**options):
        scales = np.where(np.arange(64) % 20 == 0, 1e200, 1e-6)
        return jaxde.minimize(
            lambda x, s: s * jnp.sum(x**2), BOX, run_args=(scales,), algorithm="der", **options
        )

    expected = uneven(batch_size=64)
    builds[0].compile_seconds = 0
    assert uneven().digest == expected.digest and builds[-1].width < 64


def flat_at_first(x):
    return jnp.minimum(bowl(x), 0.02)


@pytest.mark.sweep("recorded")
@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (rastrigin, {"algorithm": "debr18", "record": "best"}),
        (flat_at_first, {}),
        (lambda x: jnp.where(x[0] > 1.9, bowl(x), jnp.nan), {"algorithm": "crs8hc"}),
        (rastrigin, {"algorithm": "der", "polish": jaxde.Polish(every=5)}),
    ],
    ids=["recorded", "redrawn", "few trials", "memetic"],
)
def test_the_loop_of_an_accelerator_gives_the_same_result(fun, options, monkeypatch):
    expected = jaxde.minimize(fun, BOX, runs=12, max_evals=1500, **options)
    monkeypatch.setattr(kernel, "stride_on", lambda _: 16)
    monkeypatch.setattr(shelf, "_shelves", collections.OrderedDict())
    assert_same(jaxde.minimize(fun, BOX, runs=12, max_evals=1500, **options), expected)


@pytest.mark.long
def test_a_large_objective_has_the_bits_of_one_point_at_a_time():
    t = np.linspace(0, 1, 20_000)

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - np.cos(t)) ** 2)

    whole = jaxde.minimize(misfit, BOX, runs=3, algorithm="der", max_evals=200)
    expected = [np.sum((a * np.exp(-b * t) - np.cos(t)) ** 2) for a, b in whole.x]
    np.testing.assert_allclose(whole.fun, expected, rtol=1e-12)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxde.inputs.objectives.objective._CACHE_ELEMENTS", 10**9)
        patch.setattr(shelf, "_shelves", collections.OrderedDict())
        assert_same(jaxde.minimize(misfit, BOX, runs=3, algorithm="der", max_evals=200), whole)


CACHED = """
import sys, jaxde, helpers
from jaxde.run import episode
traced, ask = [], episode.Episode.ask
episode.Episode.ask = lambda *args: traced.append(1) or ask(*args)
power = int(sys.argv[1])
options = dict(runs=3, batch_size=3, algorithm="der")
result = jaxde.minimize(lambda x: (x**power).sum(), helpers.BOX, **options)
print(result.digest, bool(traced))
"""


@pytest.mark.long
def test_a_new_process_finds_the_trace_beside_the_persistent_cache(tmp_path):
    def start(power):
        return python("-c", CACHED, power, JAX_COMPILATION_CACHE_DIR=str(tmp_path)).split()

    def digest(power):
        return jaxde.minimize(lambda x: (x**power).sum(), BOX, runs=3, algorithm="der").digest

    assert start(2) == [digest(2), "True"]
    assert start(2) == [digest(2), "False"]
    (trace,) = tmp_path.glob("jaxde-trace-*")
    trace.write_bytes(trace.read_bytes()[:-20])
    assert start(2) == [digest(2), "True"]
    assert start(4) == [digest(4), "True"]
