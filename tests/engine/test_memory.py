"""A job that does not fit the memory gets fewer lanes, and keeps its bits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, assert_same, rastrigin

import jaxde
from jaxde.engine import choice, kernel, lanes, memory, shelf

OPTIONS = {"runs": 48, "algorithm": "der", "max_evals": 400, "batch_size": 48}


def trajectory(p):
    def step(y, _):
        return y + 1e-3 * (p[0] * jnp.sin(y) - p[1] * y * y), None

    return jnp.sum((jax.lax.scan(step, jnp.ones(4), length=2000)[0] - 0.5) ** 2)


@pytest.fixture
def calls(monkeypatch, builds):
    """The kernel of each block."""
    seen, call = [], kernel.Kernel.__call__
    monkeypatch.setattr(kernel.Kernel, "__call__", lambda k, *a: seen.append(k) or call(k, *a))
    return seen


@pytest.mark.long
@pytest.mark.parametrize("batch_size", [32, None], ids=["fused", "stepped"])
def test_a_gradient_that_stores_a_long_loop_gets_fewer_lanes(batch_size, monkeypatch, builds):
    def search():
        options = {"algorithm": "local", "max_evals": 12, "batch_size": batch_size}
        return jaxde.minimize(trajectory, [(0, 2)] * 2, runs=32, **options)

    monkeypatch.setattr(shelf.Shelf, "has_lost_too_much", lambda *_: False)
    expected, room, call = search(), 2**21, jax.stages.Compiled.__call__
    used = []

    def measured(compiled, *args):
        used.append(compiled.memory_analysis().temp_size_in_bytes)
        return call(compiled, *args)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", measured)
    search()
    assert max(used) > room
    used.clear()
    monkeypatch.setattr(memory, "room", lambda _: room)
    assert_same(search(), expected)
    assert room / 16 < max(used) <= room
    compiled = len(builds)
    search()
    assert len(builds) == compiled

    monkeypatch.setattr(memory, "SURE_TO_FIT", 0)
    monkeypatch.setattr(memory, "room", lambda _: 2**15)
    with pytest.raises(ValueError, match="a single run does not fit the memory"):
        search()


@pytest.mark.long
@pytest.mark.parametrize("first_failure", [0, 5])
def test_a_job_that_runs_out_of_memory_goes_on_in_fewer_lanes(first_failure, monkeypatch, calls):
    expected, call = jaxde.minimize(rastrigin, BOX, **OPTIONS), kernel.Kernel.__call__
    blocks = itertools.count()

    def failing(own, *args):
        if next(blocks) >= first_failure and own.width > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(own, *args)

    monkeypatch.setattr(lanes, "BLOCK_SECONDS", 0)
    monkeypatch.setattr(kernel.Kernel, "__call__", failing)
    most = 30
    assert_same(jaxde.minimize(rastrigin, BOX, **OPTIONS), expected)
    assert calls[-1].width == 24
    most = 0
    with pytest.raises(ValueError, match="a single run does not fit") as caught:
        jaxde.minimize(rastrigin, BOX, **OPTIONS | {"runs": 2})
    assert "RESOURCE_EXHAUSTED" in str(caught.value.__cause__)


def test_a_population_that_cannot_fit_is_refused_before_it_is_compiled(monkeypatch, builds):
    monkeypatch.setattr(memory, "room", lambda _: 2**22)
    with pytest.raises(ValueError, match="a single run does not fit"):
        jaxde.minimize(jnp.sum, [(0, 1)] * 100, algorithm=jaxde.algorithms.der(population=5000))
    assert not builds


def test_memory_in_use_is_no_room():
    class Gpu:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 1000, "bytes_in_use": 800}

    assert 150 < memory.room(Gpu()) <= 200


def test_the_shared_data_are_placed_once_for_all_stages(monkeypatch):
    placed, place = [], kernel.Kernel.place
    monkeypatch.setattr(choice, "SMALL_WORK", 0)
    monkeypatch.setattr(kernel.Kernel, "place", lambda *a: placed.append(1) or place(*a))
    options = {"args": (np.ones(2),), "algorithm": "der", "polish": True, "batch_size": 1}
    jaxde.minimize(lambda x, c: jnp.sum((x - c) ** 2), BOX, **options)
    assert placed == [1]
