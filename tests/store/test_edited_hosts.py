"""Stored work of a host function is checked against what that function gives now."""

import concurrent.futures
import multiprocessing
import os
import stat

import numpy as np
import pytest
from helpers import BOX, assert_same, bowl

import jaxde
from jaxde import files

JOB = {"algorithm": "der", "max_evals": 600}


class Simulator:
    def __init__(self, centre=0.5, noise=0.0):
        self.centre, self.noise, self.rng = centre, noise, np.random.default_rng(0)

    def __call__(self, x):
        return 1 + bowl(x, self.centre) + self.noise * self.rng.normal()


@pytest.mark.parametrize("is_finished", [False, True])
@pytest.mark.parametrize("where", ["objective", "constraint", "run_args"])
def test_a_checkpoint_refuses_a_function_that_has_changed_under_its_tag(
    where, is_finished, tmp_path
):
    own = Simulator()
    options = {
        "objective": {"fun": jaxde.host(own, tag="1")},
        "constraint": {"constraints": jaxde.host(lambda x: own(x) - 9, tag="1")},
        "run_args": {
            "fun": jaxde.host(lambda x, model: model(x), tag="1"),
            "run_args": ([*(Simulator() for _ in range(5)), own],),
        },
    }[where]
    options = {"fun": jaxde.host(bowl, tag="1"), "bounds": BOX, "checkpoint": tmp_path} | options
    first = jaxde.minimize(
        **options, **JOB, callback=lambda now: now.nfev.all() and not is_finished
    )
    own.centre = -9
    with pytest.raises(ValueError, match="now gives another value at the best point of run"):
        jaxde.minimize(**options, **JOB)
    assert_same(jaxde.load(tmp_path), first)
    own.centre = 0.5
    unbroken = jaxde.minimize(**options | {"checkpoint": None}, **JOB)
    assert_same(jaxde.minimize(**options, **JOB), unbroken)


@pytest.mark.long
def test_noise_and_another_processor_s_rounding_are_no_change(tmp_path):
    def again(fun, name):
        return jaxde.minimize(
            jaxde.host(fun, tag="1"), BOX, checkpoint=tmp_path / name, max_evals=900
        )

    noisy = Simulator(noise=1e-3)
    assert_same(again(noisy, "noisy"), again(noisy, "noisy"))
    first = again(lambda x: bowl(x * 3, 1), "rounded")
    assert_same(again(lambda x: bowl(x * 3, np.nextafter(1, 2)), "rounded"), first)


@pytest.mark.long
def test_a_cell_is_made_again_once_a_file_that_it_reads_has_changed(tmp_path):
    path = tmp_path / "centre.txt"
    fun = jaxde.host(lambda x: bowl(x, float(path.read_text())))
    study = jaxde.study.design("der", jaxde.problems.Problem("own", fun, BOX), runs=2)
    for centre in (0.5, 0.5, -1):
        path.write_text(str(centre))
        (cell,) = jaxde.study.run(study, tmp_path / "study").cells
        np.testing.assert_allclose(cell.result.x, centre, atol=1e-3)
    (kept,) = tmp_path.glob("study/cells/*.old")
    np.testing.assert_allclose(jaxde.load(kept).x, 0.5, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_do_not_hold_the_folder(tmp_path):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        fun = jaxde.host(bowl, tag="1", map=pool.map)
        for budget in (40, 80):
            options = {"algorithm": "der", "max_evals": budget, "checkpoint": tmp_path}
            assert jaxde.minimize(fun, BOX, **options).nfev == budget


def test_a_folder_is_synced_before_an_older_copy_is_deleted(tmp_path, monkeypatch):
    events, sync, replace, unlink = [], os.fsync, os.replace, os.unlink

    def synced(descriptor):
        events.append("folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file")
        sync(descriptor)

    jaxde.minimize(bowl, BOX, runs=2, checkpoint=tmp_path, **JOB)
    monkeypatch.setattr(os, "fsync", synced)
    monkeypatch.setattr(os, "replace", lambda *paths: events.append("rename") or replace(*paths))
    monkeypatch.setattr(
        os, "unlink", lambda path, **k: unlink(path, **k) or events.append("delete")
    )
    jaxde.minimize(bowl, BOX, runs=4, checkpoint=tmp_path, **JOB)
    last = events.index("delete")
    assert events[last - 3 : last] == ["file", "rename", "folder"]


@pytest.mark.parametrize("error", [OSError(5, "I/O error"), FileNotFoundError(2, "No such file")])
def test_a_rename_that_succeeds_and_reports_failure_loses_nothing(error, tmp_path, monkeypatch):
    def replace(draft, path, real=os.replace):
        real(draft, path)
        raise error

    monkeypatch.setattr(os, "replace", replace)
    files.write_text(tmp_path / "job.json", "whole")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]
