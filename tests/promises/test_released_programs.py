"""What the programs of released.py stored with 0.1.0 goes on, with nothing searched again."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import released
from helpers import bowl

import jaxde
from jaxde import files
from jaxde.engine.kernel import Kernel

STORED = Path(__file__).parent / "0.1.0"
DIGESTS = json.loads((STORED / "digests.json").read_text())


@pytest.mark.sweep("jde")
@pytest.mark.parametrize("name", released.JOBS)
def test_a_half_finished_checkpoint_goes_on_from_its_states(name, tmp_path, monkeypatch):
    folder, blocks, call = shutil.copytree(STORED / name, tmp_path / "job"), [], Kernel.__call__
    header, arrays = files.read_archive(folder / "runs-0-3.npz", "checkpoint", 1)

    def watched(kernel, shared, block, *rest):
        blocks.append(block._replace(load=block.load.copy()))
        return call(kernel, shared, block, *rest)

    monkeypatch.setattr(Kernel, "__call__", watched)
    assert released.search(released.JOBS[name][1], checkpoint=folder).digest == DIGESTS[name]
    assert blocks[0].load.tolist() == [not header["unfinished"]] * 4
    counts = next(table for table in blocks[0].outcomes if table.dtype == np.int32)
    np.testing.assert_array_equal(counts[:, 0], arrays["outcome.nfev"])


@pytest.mark.parametrize("name", [*released.JOBS, "subclass-episodes", "subclass-restarts"])
def test_a_half_finished_checkpoint_is_read_and_left_as_it_is(name):
    before = {path: path.read_bytes() for path in (STORED / name).iterdir()}
    result, fun = jaxde.load(STORED / name), released.shifted_rastrigin if name == "lbfgs" else bowl
    assert result.x.shape == (4, 2) and (result.status == jaxde.Status.STOPPED).any()
    assert (result.nfev > 0).all() and not result.success[
        result.status == jaxde.Status.STOPPED
    ].any()
    with jax.enable_x64(True):
        np.testing.assert_allclose(result.fun, jax.vmap(fun)(result.x), rtol=1e-12, atol=1e-12)
    assert {path: path.read_bytes() for path in (STORED / name).iterdir()} == before


@pytest.mark.parametrize("name, same", [("jade", "jade"), ("auto", "coshade")])
def test_a_half_finished_checkpoint_takes_a_larger_budget(name, same, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "job")
    result = released.search(released.JOBS[name][1], max_evals=6000, checkpoint=folder)
    assert result.digest == released.search({"algorithm": same}, max_evals=6000).digest
    assert jaxde.load(folder).digest == result.digest


def test_a_checkpoint_of_a_host_objective_resumes(tmp_path):
    folder = shutil.copytree(STORED / "host", tmp_path / "job")
    assert (jaxde.load(folder).status == jaxde.Status.STOPPED).all()
    assert released.search(released.ON_THE_HOST, checkpoint=folder).digest == DIGESTS["host"]


def test_a_checkpoint_that_was_not_portable_resumes_and_stays_so(tmp_path):
    folder = shutil.copytree(STORED / "unportable", tmp_path / "job")
    header, arrays = files.read_archive(folder / "runs-0-3.npz", "checkpoint", 1)
    assert header["unfinished"]
    options = {"fun": released.then_unportable, "algorithm": "der"}
    with pytest.raises(ValueError, match="with portable=False"):
        released.search(options, checkpoint=folder)
    result = released.search(options, checkpoint=folder, portable=False)
    assert (result.nfev > arrays["outcome.nfev"]).all()
    np.testing.assert_allclose(result.x, 1.461632 - 3, atol=1e-3)  # the minimum of gamma


def test_jde_has_its_own_name_and_the_bits_of_sade():
    results = [released.search({"algorithm": name}) for name in ("jde", "sade")]
    assert [result.origin["algorithm"]["name"] for result in results] == ["jde", "sade"]
    assert [result.digest for result in results] == [DIGESTS["jde"]] * 2


@pytest.mark.long
def test_a_study_keeps_every_cell(tmp_path, searched):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    stored = {(c.algorithm, c.function): c.result.digest for c in jaxde.study.load(folder).cells}
    cells = jaxde.study.run(released.study(), folder).cells
    now = {(cell.algorithm, cell.function): cell.result.digest for cell in cells}
    for (label, function), digest in stored.items():
        assert now[f"{label} (0.1)" if "auto" in label else label, function] == digest
    assert searched.count(2) == 4 == len(now) - len(stored)  # the two entries of `auto`


@pytest.mark.sweep
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_cell_whose_trace_has_changed_is_kept_if_its_first_run_has_not(
    is_edited, tmp_path, searched
):
    folder = shutil.copytree(STORED / "study-rewritten", tmp_path / "study")
    (stored,) = jaxde.study.load(folder).cells

    def fun(x):
        return released.shifted_rastrigin(x + 0.1 if is_edited else x)

    (cell,) = jaxde.study.run(released.study_of_a_rewritten_function(fun), folder).cells
    assert searched == ([1, 3] if is_edited else [1])
    assert (cell.result.digest == stored.result.digest) != is_edited
