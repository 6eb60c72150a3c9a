"""The checkpoints of released_second.py, which are in format 2, open and go on."""

import json
import shutil
from pathlib import Path

import pytest
from released_second import BUDGETS, JOBS, search

import jaxde

STORED = Path(__file__).parent / "0.2.0"
DIGESTS = json.loads((STORED / "digests.json").read_text())


@pytest.mark.sweep("debr18", "host")
@pytest.mark.parametrize("name", ["debr18", "cmaes", "host"])
def test_a_half_finished_checkpoint_is_read_and_resumes(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "job")
    so_far = jaxde.load(folder)
    assert so_far.digest == DIGESTS[name]["so far"] and jaxde.Status.STOPPED in so_far.status
    result = search(name, max_evals=BUDGETS[-1], checkpoint=folder)
    unbroken = [search(name, max_evals=n, checkpoint=tmp_path / "new") for n in BUDGETS][-1]
    assert result.digest == unbroken.digest == DIGESTS[name]["at the end"]


@pytest.mark.quick
@pytest.mark.parametrize("name", [*JOBS, "auto"])
def test_a_checkpoint_gives_what_was_stored(name):
    assert jaxde.load(STORED / name).digest == DIGESTS[name]["so far"]
