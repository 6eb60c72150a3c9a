"""A small job is stepped from Python, and a long one is fused. Both give the same bits."""

import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, ROOT, bowl, python, rastrigin
from relay_searches import searches

import jaxde
from jaxde.engine import choice, kernel, lanes, shelf
from jaxde.run.polish import PolishStage
from jaxde.store.packing import Packing
from jaxde.verification import cases, check

SMALL_WORK = choice.SMALL_WORK
RELEASED = json.loads((ROOT / "tests/auto/digests.json").read_text())
# `verify` itself runs them fused. The wide one is too large to be stepped.
VERIFIED = [
    name for name in cases.searches([]) if not name.endswith(("devices", "kernels", "wide"))
]
# These change over in an episode, a polish, a fit's descent and its errors. The other kinds of
# stage do so in the searches of the default.
MOVED = "debr18", "rewritten objective, polish", "local, residuals"


@pytest.fixture
def traced(monkeypatch):
    """The stages that are traced from now on, for kernels of either kind."""
    seen, make = [], kernel.Blueprint.__init__
    monkeypatch.setattr(
        kernel.Blueprint, "__init__", lambda new, *a: make(new, *a) or seen.append(a[0])
    )
    return seen


@pytest.fixture
def on_each_path(builds, traced, own_cache, monkeypatch):
    def digests(search, moves=True):
        monkeypatch.setattr(choice, "SMALL_WORK", SMALL_WORK)
        monkeypatch.setattr(shelf.Shelf, "has_lost_too_much", lambda *_: False)
        found = {"compiled": search(), "from memory": search()}
        assert len(traced) == len(builds) > 0 and all(each.build.stepped for each in builds)
        for table in (shelf._shelves, traced):
            table.clear()
        found["from the disk"] = search()
        assert all(isinstance(stage, PolishStage) for stage in traced)  # optax is not stored

        if not moves:
            return found

        def within_a_stage(watch, worker, seconds, busy, is_tail):
            watch.successor = watch.wanted
            return busy > 0 and watch.build.stepped

        monkeypatch.setattr(lanes.Watch, "says_leave", within_a_stage)
        monkeypatch.setattr(lanes, "BLOCK_SECONDS", 0.002)
        found["moved"] = search()
        assert not builds[-1].build.stepped
        return found

    return digests


@pytest.mark.sweep("debr18")
@pytest.mark.optimised
@pytest.mark.parametrize("name", VERIFIED)
def test_the_searches_of_verify_keep_their_digests(name, on_each_path):
    precision = ["float32", "float64"][VERIFIED.index(name) % 2]
    options, device = cases.searches([])[name] | {"batch_size": None}, jax.devices()[0]
    found = on_each_path(lambda: cases.search_digest(options, precision, device), name in MOVED)
    assert found == dict.fromkeys(found, check.stored()[precision]["searches"][name])


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["restarts", "noise", "equality and integers"])
def test_so_do_restarts_noise_and_constraints(name, on_each_path):
    found = on_each_path(lambda: searches()[name].run().digest)
    assert found == dict.fromkeys(found, RELEASED[name])


@pytest.mark.long
def test_one_run_has_the_bits_that_it_has_among_others(builds):
    """It is compiled without a `vmap`."""
    one = jaxde.minimize(rastrigin, BOX, runs=1, max_evals=900)
    shelf._shelves.clear()
    several = jaxde.minimize(rastrigin, BOX, runs=4, max_evals=900)
    assert {each.width for each in builds} == {1, 4}
    assert one.digest == several[:1].digest


def test_another_objective_with_other_data_and_names_needs_no_new_search(builds):
    jaxde.minimize(bowl, BOX, algorithm="der")
    result = jaxde.minimize(
        lambda p, t: jnp.sum((p["a"] * t + p["b"] - (3 * t + 1)) ** 2),
        {"a": (0, 9), "b": (-5, 5)},
        args=(np.arange(7.0),),
        algorithm="der",
    )
    assert len(builds) == 1
    assert result.x == pytest.approx({"a": 3, "b": 1}, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{"portable": False}, {"runs": 1000, "max_evals": 1000}, {"batch_size": 1}], ids=str
)
def test_what_is_fused_from_the_start(options, builds):
    jaxde.minimize(bowl, BOX, algorithm="der", **options)
    assert builds and not any(each.build.stepped for each in builds)


def test_a_long_job_moves_to_the_fused_kernel_by_itself(builds):
    def search():
        return jaxde.minimize(rastrigin, BOX, algorithm="der", ftol=0, max_evals=20_000).digest

    first = search()
    builds[0].compile_seconds = 0.001
    assert search() == first
    assert [each.build.stepped for each in builds] == [True, False]


def test_time_in_the_users_python_is_no_reason_to_compile(builds, monkeypatch):
    waited, clock = [], time.perf_counter

    def slow(x):
        waited.append(1000)
        return bowl(x)

    monkeypatch.setattr(time, "perf_counter", lambda: clock() + sum(waited))
    jaxde.minimize(jaxde.host(slow), BOX, algorithm="der", max_evals=200)
    (kept,) = (each for each in shelf._shelves.values() if each.lost)
    assert len(waited) == 200 and 0 < sum(kept.lost.values()) < 1000


@pytest.mark.long
def test_a_thread_can_search_after_the_main_one_has_ended():
    script = """
import threading, jaxde, helpers
def search():
    threading.main_thread().join()
    print(jaxde.minimize(helpers.bowl, helpers.BOX, algorithm="der").digest)
threading.Thread(target=search).start()
"""
    assert python("-c", script) == jaxde.minimize(bowl, BOX, algorithm="der").digest


def test_a_tree_is_packed_and_unpacked_alike_in_numpy_and_jax():
    rng = np.random.default_rng(0)
    shapes = [(), (3,), (0, 2), (2, 2), (300,), ()]
    lanes = [rng.integers(2, size=(5, *s)).astype(t) for s in shapes for t in ("f4", "i4", "?")]
    packing = Packing([leaf[0] for leaf in lanes])
    packed = packing.pack(lanes)
    assert len(packed) == 6
    in_jax = jax.vmap(lambda own: packing.pack(packing.unpack(own), jnp))(packed)
    for given, found in zip(lanes, packing.unpack(list(map(np.asarray, in_jax))), strict=True):
        np.testing.assert_array_equal(found, given, strict=True)
