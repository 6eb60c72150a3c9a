"""What the programs of released_third.py stored with 0.3.0 opens, and goes on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released_third as released
from helpers import assert_same, python

import jaxde

STORED = Path(__file__).parent / "0.3.0"
DIGESTS = json.loads((STORED / "digests.json").read_text())


def test_a_fit_opens_and_its_checkpoint_keeps_the_finished_runs_with_their_errors(tmp_path):
    stored, folder = jaxde.load(STORED / "fit.npz"), shutil.copytree(STORED / "fit", tmp_path / "a")
    so_far = jaxde.load(folder)
    assert stored.digest == DIGESTS["fit"]["at the end"]
    assert so_far.digest == DIGESTS["fit"]["so far"]
    is_kept = so_far.status != jaxde.Status.STOPPED
    result = released.fit(checkpoint=folder)
    assert_same(result[is_kept], stored[is_kept])
    assert_same(result[~is_kept], released.fit()[~is_kept])
    assert_same(jaxde.load(folder), result)
    assert_same(jaxde.load(folder / "revision-2"), so_far)
    np.testing.assert_allclose(result.covariance, stored.covariance, 1e-5)
    assert not is_kept.all() and ("Revision 2" in result.message) == is_kept.any()


@pytest.mark.long
def test_a_checkpoint_knows_its_optimiser(tmp_path):
    folder = shutil.copytree(STORED / "polished", tmp_path / "job")
    assert jaxde.load(folder).digest == DIGESTS["polished"]["so far"]
    with pytest.raises(ValueError, match="optimizer"):
        released.polished(0.02, checkpoint=folder)
    assert released.polished(checkpoint=folder).digest == DIGESTS["polished"]["at the end"]


@pytest.mark.long
def test_a_study_keeps_every_cell(tmp_path, searched):
    folder, new = shutil.copytree(STORED / "study", tmp_path / "study"), []
    before = {path: path.read_bytes() for path in (folder / "cells").rglob("*.npz")}
    for _ in range(2):
        results = jaxde.study.run(released.study(), folder)
        digests = {(c.algorithm, c.function): c.result.digest for c in results.cells}
        new.append(sorted(searched))
    kept = [("auto (0.3)", "beale"), ("relay (0.3)", "beale"), ("jde", "own"), ("jde", "host")]
    assert [digests[cell] for cell in kept] == DIGESTS["study"]
    assert digests["relay", "beale"] == digests["auto", "beale"] and len(results.cells) == 6
    assert new[0] == new[1] == [1, 2, 2]  # a check, `auto`, and the unfinished cell
    assert {path: path.read_bytes() for path in before} == before
    assert "relay (0.3)" in (folder / "report.html").read_text("utf-8")


def test_a_pickled_result_of_each_release_opens_before_jaxde_is_imported():
    code = """if True:
        import pathlib, pickle, sys
        for path in sys.argv[1:]:
            result = pickle.loads(pathlib.Path(path).read_bytes())
            print(result.digest, len(str(result)) > 0)
    """
    paths = [STORED.with_name("0.1.0") / "result.pickle", STORED / "fit.pickle"]
    first = json.loads(paths[0].with_name("digests.json").read_text())["jde"]
    expected = [first, "True", DIGESTS["fit"]["at the end"], "True"]
    assert python("-c", code, *map(str, paths)).split() == expected
