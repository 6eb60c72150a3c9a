"""Stored work of an earlier revision of the default keeps its finished runs."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import released
import released_second
from helpers import BOX, assert_same, bowl

import jaxde
from jaxde import Status
from jaxde.algorithms.relay import Relay

HERE = Path(__file__).parent


def goes_on(search, folder, revision):
    """Resumes a checkpoint, and checks each run against the stored one or a new one."""
    stored = jaxde.load(folder)
    is_kept = stored.status != Status.STOPPED
    result = search(checkpoint=folder)
    assert result[is_kept].digest == stored[is_kept].digest
    assert (result.success == stored.success)[is_kept].all()
    assert Status.STOPPED not in result.status
    assert_same(jaxde.load(folder), result)
    assert_same(search(checkpoint=folder), result)
    assert_same(jaxde.load(folder / f"revision-{revision}"), stored)
    for run, kept in zip(result, is_kept, strict=True):
        assert (run.origin.get("finished_by_revision") == revision) == kept
        assert (f"Revision {revision} of relay" in run.message) == kept
    assert jaxde.load(folder).message == result.message
    return result, is_kept


@pytest.mark.sweep("0.2 auto")
@pytest.mark.parametrize("name", ["0.1 auto", "0.1 auto-restarts", "0.2 auto", "0.2 relay"])
def test_unfinished_runs_start_again(name, tmp_path):
    def search(checkpoint=None):
        if name == "0.2 auto":
            return released_second.with_the_default(checkpoint=checkpoint)
        if name == "0.2 relay":
            folder = checkpoint or tmp_path / "new"
            for budget in released_second.BUDGETS[checkpoint is not None :]:
                result = released_second.search("relay", max_evals=budget, checkpoint=folder)
            return result
        return released.search(released.JOBS[job][1], algorithm="auto", checkpoint=checkpoint)

    release, job = name.split()
    folder = shutil.copytree(HERE / f"{release}.0" / job, tmp_path / "job")
    result, is_kept = goes_on(search, folder, {"0.1": 0, "0.2": 1}[release])
    assert_same(result[~is_kept], search()[~is_kept])


@pytest.mark.long
def test_finished_runs_stay_until_a_larger_budget_would_change_them(tmp_path):
    def search(algorithm="auto", **options):
        usual = {"runs": 5, "max_evals": 100, "target": [9, -1, -1, -1, -1][: options.get("runs")]}
        return jaxde.minimize(bowl, BOX, algorithm=algorithm, **usual | options)

    other = Relay(**vars(jaxde.algorithms.relay(p=0.1)) | {"revision": 7})
    assert search(other, runs=2, checkpoint=tmp_path).status[0] == Status.TARGET
    result = search(checkpoint=tmp_path)
    assert result.origin["finished_by_revision"]["per_run"] == [7, 7, 3, 3, 3]
    assert "Revision 7 of relay, in another version of jaxde, finished runs 0, 1." in result.message
    result = search(max_evals=200, checkpoint=tmp_path)
    assert result.origin["finished_by_revision"]["per_run"] == [7, 3, 3, 3, 3]
    fresh = [search(max_evals=n, checkpoint=tmp_path / "new") for n in (100, 200)][-1]
    assert_same(result, fresh)


@pytest.mark.long
@pytest.mark.parametrize("version, ftol", [("0.1.0", None), ("0.3.0", 0.01)])
def test_where_the_default_was_coshade_its_runs_keep_their_success(version, ftol, tmp_path):
    options = {"max_evals": 900, "runs": 4, "ftol": ftol}
    old = jaxde.minimize(bowl, BOX, algorithm="coshade", checkpoint=tmp_path, **options)
    assert ((old.status == Status.CONVERGED) & (old.success == bool(ftol))).any()
    manifest = tmp_path / "job.json"
    for path in tmp_path.glob("runs-*.npz"):
        header, arrays = jaxde.files.read_archive(path, "checkpoint", 2)
        header["job"]["versions"]["jaxde"] = version
        jaxde.files.write_archive(path, header, arrays)
    manifest.write_text(manifest.read_text().replace(jaxde.__version__, version))
    for _ in range(2):
        result = jaxde.minimize(bowl, BOX, checkpoint=tmp_path, **options)
        np.testing.assert_array_equal(result.x, old.x)
        np.testing.assert_array_equal(result.success, old.success)


@pytest.mark.long
def test_a_study_keeps_the_earlier_cell_beside_the_new_one(tmp_path):
    folder = shutil.copytree(HERE / "0.2.0" / "auto-study", tmp_path / "study")
    (stored,) = jaxde.study.load(folder).cells
    new, kept = jaxde.study.run(released_second.study_of_the_default(), folder).cells
    assert (new.algorithm, kept.algorithm) == ("auto", "auto (0.2)")
    assert kept.result.digest == stored.result.digest != new.result.digest
