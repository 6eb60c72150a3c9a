import errno
import json
import os
import signal
import time

import numpy as np
import pytest
from helpers import BOX, assert_same, bowl, rastrigin, start_python
from scipy.optimize import LinearConstraint

import jaxde
from jaxde import files
from jaxde.engine import kernel, lanes
from jaxde.store import checkpoint


def search(folder, fun=bowl, bounds=BOX, **options):
    return jaxde.minimize(
        fun, bounds, checkpoint=folder, **{"runs": 40, "algorithm": "der"} | options
    )


@pytest.fixture
def eager(monkeypatch):
    """One generation per block, and a save after each."""
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_SAVE_RATIO", 0)
    monkeypatch.setattr(lanes, "BLOCK_SECONDS", 0)


def interrupt_after(ticks):
    left = iter(range(ticks))

    def progress(*_):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return progress


@pytest.mark.long
@pytest.mark.optimised
def test_a_job_killed_at_several_points_gives_one_digest(tmp_path):
    options = {"runs": 150, "algorithm": "debr18", "ftol": 0, "max_evals": 10**5}
    script = f"""
import signal, sys, time, jaxde, helpers
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell turns it off in the background
jaxde.engine.hardware.cores = lambda: 1
jaxde.store.checkpoint.SAVE_SECONDS = jaxde.engine.lanes.BLOCK_SECONDS = 0.01
options = dict({options}, checkpoint=sys.argv[1])
options["progress"] = lambda *_: time.sleep(0.1) or print(flush=True)
jaxde.minimize(helpers.rastrigin, [(-5, 5)] * 5, **options)
time.sleep(60)
"""
    for blocks, how in ((4, signal.SIGKILL), (5, signal.SIGINT), (6, signal.SIGKILL)):
        process = start_python("-c", script, tmp_path)
        for _ in range(blocks):
            process.stdout.readline()
        with pytest.raises(RuntimeError, match="in use"):
            search(tmp_path)
        process.send_signal(how)
        process.communicate(timeout=30)
    assert any(
        files.read_archive(p, "checkpoint", 2)[0]["unfinished"] for p in tmp_path.glob("*.npz")
    )
    assert_same(
        *(search(folder, rastrigin, [(-5, 5)] * 5, **options) for folder in (tmp_path, None))
    )


def test_every_stage_resumes_and_no_evaluation_is_repeated(rechecks, tmp_path, eager):
    calls = []

    def fun(x):
        calls.append(1)
        return bowl(x)

    options = {
        "runs": 3,
        "restarts": True,
        "polish": True,
        "max_evals": 400,
        "ftol": 0.1,
        "record": "best",
    }
    expected = search(None, jaxde.host(bowl), **options)
    for interruptions in range(200):  # noqa: B007
        try:
            result = search(
                tmp_path, jaxde.host(fun, tag="1"), progress=interrupt_after(3), **options
            )
            break
        except KeyboardInterrupt:
            pass
    assert_same(result, expected)
    assert interruptions > 4 and result.episodes.max() > 1
    assert len(calls) - len(rechecks) == result.nfev.sum()
    assert len(rechecks) <= 3 * interruptions


def test_a_larger_job_extends_and_a_smaller_one_loses_nothing(tmp_path, rechecks):
    calls = []
    fun = jaxde.host(lambda x: calls.append(len(x)) or ((x - 0.5) ** 2).sum(1), True, tag="1")
    for runs in (20, 5, 45, 45):
        result = search(tmp_path, fun, runs=runs, batch_size=5)
    assert len(rechecks) == 3 * 3 and sum(calls) - len(rechecks) == result.nfev.sum()
    assert result.digest == search(None, runs=45).digest


@pytest.mark.parametrize(
    "change, words",
    [
        ({"seed": 1}, r"seed \(0 there, 1 here\)"),
        ({"bounds": [(-2, 3)] * 2}, "bounds"),
        ({"algorithm": "der9"}, "algorithm's name"),
        ({"algorithm": jaxde.algorithms.der(CR=0.1)}, "algorithm's settings"),
        ({"max_evals": 900}, "max_evals"),
        ({"fun": lambda x, a, b: bowl(x, a) + 2 * b}, "objective"),
        ({"args": (2.0,)}, "args"),
        ({"run_args": (np.arange(40.0) % 39,)}, "run 39"),
    ],
)
def test_another_job_is_refused_by_name(tmp_path, change, words):
    job = {"fun": lambda x, a, b: bowl(x, a) + b, "run_args": (np.arange(40.0),), "args": (1.0,)}
    search(tmp_path, **job)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=words):
        search(tmp_path, **job | change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    "change",
    [
        {"fun": lambda x, a: bowl(x + 1)},
        {"rows": [[0, 1]]},
        {"args": ({"b": 1.0, "c": 0.0},)},
    ],
)
def test_a_tag_stands_for_its_own_function_alone(tmp_path, change, monkeypatch):
    def job(fun=lambda x, a: bowl(x), rows=((1, 0),), args=({"c": 1.0, "d": 0.0},)):
        constraints = [jaxde.host(lambda x: -x[0], tag="1"), LinearConstraint(rows, 1, np.inf)]
        return search(tmp_path, fun, args=args, constraints=constraints, runs=1, max_evals=40)

    assert job().digest == job().digest
    monkeypatch.setattr("jax.__version__", "99")
    with pytest.raises(ValueError, match="another job"):
        job(**change)


def test_an_edited_algorithm_is_another_job(tmp_path):
    def shrinking(factor):
        @jaxde.algorithms.pytree
        class Shrinking(jaxde.algorithms.Algorithm):
            def propose(self, state, draws):
                return jaxde.algorithms.Proposal(factor * state.x, None)

        return Shrinking()

    for _ in range(2):
        search(tmp_path, algorithm=shrinking(0.5), runs=1)
    with pytest.raises(ValueError, match="algorithm's code"):
        search(tmp_path, algorithm=shrinking(0.25), runs=1)


def test_a_changed_constant_is_refused_also_after_an_upgrade(tmp_path, monkeypatch):
    def around(centre):
        return lambda x: bowl(x, np.full(2, centre))

    digest = search(tmp_path, around(0.1)).digest
    with pytest.raises(ValueError, match="constants"):
        search(tmp_path, around(0.2))
    monkeypatch.setattr("jax.__version__", "99")
    assert search(tmp_path, lambda x: around(0.1)(x) + 0).digest == digest  # traced differently
    with pytest.raises(ValueError, match="objective"):
        search(tmp_path, around(0.2))


@pytest.mark.parametrize("name", ["runs-8-31.npz", "job.json"])
def test_a_damaged_file_is_named_and_only_it_is_redone(tmp_path, name):
    digest, path = search(tmp_path).digest, tmp_path / name
    others = {p: p.stat().st_mtime_ns for p in tmp_path.glob("*.npz") if p != path}
    path.write_bytes(path.read_bytes()[:200] + b"\xff" * 9 + path.read_bytes()[209:])
    with pytest.warns(UserWarning, match=name):
        assert search(tmp_path).digest == digest
    assert others == {p: p.stat().st_mtime_ns for p in others} and search(tmp_path).digest == digest


@pytest.mark.long
def test_a_full_disk_stops_the_job_and_spoils_nothing(tmp_path, eager, monkeypatch):
    room = iter(range(20))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*runs-"):
        patch.setattr(os, "fsync", fsync)
        search(tmp_path)
    assert search(tmp_path).digest == search(None).digest


def test_another_algorithm_and_a_newer_format_are_refused(tmp_path):
    search(tmp_path, algorithm="coshade")
    with pytest.raises(ValueError, match="coshade there, relay here"):
        search(tmp_path, algorithm=" Auto")
    manifest = tmp_path / "job.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 3}))
    with pytest.raises(ValueError, match="format 3.*upgrade"):
        search(tmp_path)


@pytest.mark.long
def test_the_time_of_compiling_brings_no_save_nearer(tmp_path, monkeypatch, builds):
    waited, saves, clock, wait = [0], [], time.monotonic, kernel.Kernel.wait

    def slowly(own):
        waited[0] += 1e4 * own.is_compiling
        wait(own)

    monkeypatch.setattr(time, "monotonic", lambda: clock() + waited[0])
    monkeypatch.setattr(kernel.Kernel, "wait", slowly)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 1e3)
    monkeypatch.setattr(checkpoint.Checkpoint, "save", lambda _: saves.append(1))
    search(tmp_path, batch_size=40, polish=True)
    assert waited == [2e4] and saves == [1]
