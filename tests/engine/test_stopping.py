"""Watching a job, stopping it, and reading what it has so far."""

import concurrent.futures
import functools
import io
import itertools
import re
import time

import numpy as np
import pytest
from helpers import BOX, assert_same, bowl, rastrigin
from rich.console import Console

import jaxde
from jaxde import Status
from jaxde.engine import hardware, lanes
from jaxde.store import checkpoint


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(lanes, "BLOCK_SECONDS", 0)
    monkeypatch.setattr("jaxde.engine.supervisor._FREE_SECONDS", np.inf)


def stop_at(call):
    counter = itertools.count(1)
    return lambda _: next(counter) >= call


class Simulator:
    """Keeps its points, and raises at one call."""

    def __init__(self, fails_at=None, error=RuntimeError, seconds=0):
        self.points, self.fails_at, self.error, self.seconds = [], fails_at, error, seconds

    def __call__(self, x):
        if len(self.points) + 1 == self.fails_at:
            self.fails_at = None
            raise self.error("the mesh has folded")
        time.sleep(self.seconds)
        self.points.append(x.copy())
        return bowl(x)


@pytest.mark.sweep("der")
@pytest.mark.parametrize("algorithm", ["der", "auto"])
def test_a_watched_or_stopped_job_has_the_bits_of_a_plain_one(
    algorithm, tmp_path, short_blocks, monkeypatch
):
    options = {"runs": 7, "batch_size": 2, "algorithm": algorithm, "max_evals": 500}
    search = functools.partial(jaxde.minimize, bowl, BOX, polish=True, record="best", **options)
    seen, expected = [], search()
    assert_same(search(callback=seen.append), expected)
    assert_same(seen[-1], expected)
    for before, after in itertools.pairwise(seen):
        assert (after.nfev >= before.nfev).all() and not (after.fun > before.fun).any()
    for result in seen[:: len(seen) // 10]:
        begun = result.nfev > 0
        assert list(result.fun[begun]) == [bowl(x) for x in result.x[begun]]
        assert np.isnan(result.x[~begun]).all() and np.isnan(result.fun[~begun]).all()
        assert not result.success[result.status == Status.STOPPED].any()
    monkeypatch.setattr(hardware, "cores", lambda: 1)  # a second thread could run far ahead
    first = search(callback=stop_at(1), checkpoint=tmp_path)
    assert (first.status == Status.STOPPED).all() and 0 < np.count_nonzero(first.nfev) < 7
    assert "stopped early" in first.message and "did not begin" in first.message
    stops, result = 0, first
    while (result.status == Status.STOPPED).any():
        assert_same(jaxde.load(tmp_path), result)
        stops, result = stops + 1, search(callback=stop_at(len(seen) // 6), checkpoint=tmp_path)
    assert stops > 2 and jaxde.load(tmp_path).origin == expected.origin
    assert_same(result, expected)


def test_a_host_objective_is_watched_after_each_generation():
    seen = []
    result = jaxde.minimize(jaxde.host(bowl), BOX, algorithm="der", callback=seen.append)
    assert [each.nit for each in seen] == list(range(result.nit + 1))

    def as_in_scipy(_):
        raise StopIteration

    assert jaxde.minimize(jaxde.host(bowl), BOX, algorithm="der", callback=as_in_scipy).nfev == 20
    with pytest.raises(ValueError, match="one truth value"):
        jaxde.minimize(bowl, BOX, algorithm="der", runs=2, callback=lambda now: now.fun < 1)


@pytest.mark.parametrize(
    "call, kind", [(1, RuntimeError), (15, KeyboardInterrupt), (510, RuntimeError)]
)
def test_an_error_carries_every_evaluation_and_none_is_repeated(call, kind, tmp_path, rechecks):
    simulator = Simulator(call, kind)
    options = {"algorithm": "der", "runs": 2, "max_evals": 600, "ftol": 0}
    fun = jaxde.host(simulator, tag="1")
    with pytest.raises(kind, match="folded") as caught:
        jaxde.minimize(fun, BOX, checkpoint=tmp_path, **options)
    so_far = caught.value.result
    assert so_far.nfev.sum() == call - 1 and (so_far.status == Status.STOPPED).all()
    assert_same(jaxde.load(tmp_path), so_far)
    if call > 1:
        np.testing.assert_array_equal(so_far.best.x, min(simulator.points, key=bowl))
    result = jaxde.minimize(fun, BOX, checkpoint=tmp_path, **options)
    assert len(simulator.points) - len(rechecks) == result.nfev.sum() and len(rechecks) <= 2
    assert_same(result, jaxde.minimize(jaxde.host(bowl), BOX, **options))


def test_an_error_keeps_a_result_of_its_own():
    class Failed(Exception):
        result = "exit status 3"

    with pytest.raises(Failed) as caught:
        jaxde.minimize(jaxde.host(Simulator(30, Failed)), BOX, algorithm="der")
    assert caught.value.result == "exit status 3" and caught.value.jaxde_result.nfev == 29


def test_an_interrupt_of_a_compiled_search_carries_its_result():
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxde.minimize(bowl, BOX, algorithm="der", progress=interrupt)
    assert caught.value.result.fun == bowl(caught.value.result.x)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxde.minimize(interrupt, BOX)
    assert caught.value.result is None


@pytest.mark.sweep
@pytest.mark.parametrize("pooled", [False, True])
def test_no_host_evaluation_begins_after_the_time_is_up(pooled, tmp_path):
    options = {"algorithm": "der", "max_evals": 60}
    expected = jaxde.minimize(jaxde.host(bowl), BOX, **options)
    simulator = Simulator(seconds=1)  # so that no generation fits the limit
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        fun = jaxde.host(simulator, tag="1", map=pool.map if pooled else map)
        result = jaxde.minimize(fun, BOX, max_seconds=2, checkpoint=tmp_path, **options)
        assert result.status == Status.STOPPED and result.nfev == len(simulator.points) <= 4
        simulator.seconds = 0
        assert_same(jaxde.minimize(fun, BOX, checkpoint=tmp_path, **options), expected)
    assert len(simulator.points) == 60 + 1  # one call checks that the simulator is the same


def test_max_seconds_ends_an_endless_job():
    options = {"algorithm": "der", "ftol": 0, "max_evals": 2e9, "runs": 3}
    nothing = jaxde.minimize(rastrigin, BOX, max_seconds=0, **options)
    assert nothing.message == "3 of 3 runs did not begin." and "nan" in str(nothing)
    assert not (nothing.nfev.any() or nothing.nit.any() or nothing.episodes.any())
    assert (jaxde.minimize(rastrigin, BOX, max_seconds=1, **options).status == Status.STOPPED).all()
    for bad in (-1, "soon", np.nan):
        with pytest.raises(ValueError, match="max_seconds"):
            jaxde.minimize(rastrigin, BOX, max_seconds=bad)


def test_a_checkpoint_is_read_while_its_job_runs(tmp_path, short_blocks, monkeypatch):
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_SAVE_RATIO", 0)
    pairs = []
    jaxde.minimize(
        lambda p: bowl(p["w"]) + p["a"] ** 2,
        {"w": (np.zeros((2, 2)), 1), "a": (-1, 1)},
        constraints=lambda p: 0.1 - p["a"],
        algorithm="der",
        runs=12,
        batch_size=12,
        max_evals=100,
        first_run=5,
        checkpoint=tmp_path,
        callback=lambda now: pairs.append((now, jaxde.load(tmp_path))),
    )
    assert len(pairs) == 5
    for now, loaded in pairs:
        assert_same(now, loaded)
        assert loaded.x["w"].shape == (12, 2, 2) and loaded.origin == now.origin
    with pytest.raises(ValueError, match="holds no checkpoint"):
        jaxde.load(tmp_path.parent)


def test_the_bar_moves_within_one_run(monkeypatch, short_blocks):
    screen, shown = io.StringIO(), []
    make = jaxde.engine.progress._bar
    monkeypatch.setattr(
        "jaxde.engine.progress._bar", lambda **o: shown.append(make(**o)) or shown[0]
    )
    monkeypatch.setattr("jaxde.engine.supervisor._BAR_SECONDS", 0)
    monkeypatch.setattr("jaxde.engine.supervisor._SHARE", np.inf)

    def look(now):
        shown.append((shown[0].tasks[0].completed, now.fun))
        Console(file=screen, width=100).print(shown[0].get_renderable())

    jaxde.minimize(bowl, BOX, algorithm="der", max_evals=200, progress=True, callback=look)
    done, values = zip(*shown[1:], strict=True)
    np.testing.assert_allclose(done, np.arange(1, 11) / 10)
    line = screen.getvalue().splitlines()[5]
    assert f"0/1 runs, best {values[5]:.6g}" in line and re.search(r"up to \d:\d\d:\d\d left", line)
