"""The checkpoints of released_second.py, which are in format 2, open and go on."""

import json
import shutil
from pathlib import Path

import pytest
from released_second import BUDGETS, JOBS, search, study_of_the_default, with_the_default

import jaxde

STORED = Path(__file__).parent / "0.2.0"
DIGESTS = json.loads((STORED / "digests.json").read_text())


@pytest.mark.parametrize("name", JOBS)
def test_a_half_finished_checkpoint_is_read_and_resumes(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "job")
    so_far = jaxde.load(folder)
    assert so_far.digest == DIGESTS[name]["so far"] and jaxde.Status.STOPPED in so_far.status
    result = search(name, max_evals=BUDGETS[-1], checkpoint=folder)
    unbroken = [search(name, max_evals=n, checkpoint=tmp_path / "new") for n in BUDGETS][-1]
    assert result.digest == unbroken.digest == DIGESTS[name]["at the end"]


def test_a_job_that_began_under_auto_goes_on_with_relay(tmp_path):
    folder = shutil.copytree(STORED / "auto", tmp_path / "job")
    so_far = jaxde.load(folder)
    assert so_far.digest == DIGESTS["auto"]["so far"] and jaxde.Status.STOPPED in so_far.status
    assert with_the_default(checkpoint=folder).digest == DIGESTS["auto"]["at the end"]


def test_a_study_that_began_under_auto_needs_no_search(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "auto-study", tmp_path / "study")
    (stored,) = jaxde.study.load(folder).cells
    monkeypatch.setattr(jaxde.study.runner, "minimize", pytest.fail)
    (cell,) = jaxde.study.run(study_of_the_default(), folder).cells
    assert cell.result.digest == stored.result.digest
