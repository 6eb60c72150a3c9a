"""What 0.2.0 stored of the programs in released_opaque.py is judged by what it holds."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released_opaque import job, on_tables, study

import jaxde

STORED = Path(__file__).parent / "0.2.0"


@pytest.mark.long
@pytest.mark.parametrize("name", ["callback", "inner-constant", "tables"])
def test_a_checkpoint_refuses_other_data_and_goes_on_with_its_own(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "job")
    with pytest.raises(ValueError, match="another job"):
        job(name, 1.5, checkpoint=folder)
    assert job(name, checkpoint=folder, max_seconds=1e-9).nfev.min() >= 60
    for _ in range(2):
        assert job(name, checkpoint=folder).digest == job(name).digest


@pytest.mark.parametrize(
    "change",
    [
        {"bounds": {"a": (-2, 2), "B": (-2, 2)}},
        {"fun": jaxde.host(on_tables, tag="1", noisy=True)},
    ],
)
def test_its_names_and_its_noise_count(change, tmp_path):
    with pytest.raises(ValueError, match="variables|noisy"):
        job("tables", checkpoint=shutil.copytree(STORED / "tables", tmp_path / "job"), **change)


def test_a_run_s_own_input_counts_where_the_values_would_not_show_it(tmp_path):
    table = pd.DataFrame({"y": [0.25, 0.75], "site": ["north", "south"]})
    tables = [table, table.assign(y=1.0, site="east")]
    folder = shutil.copytree(STORED / "tables", tmp_path / "job")
    with pytest.raises(ValueError, match="run_args, .* of run 1 differ"):
        job("tables", checkpoint=folder, run_args=(tables,))


@pytest.mark.long
def test_cells_with_a_callback_are_found_and_never_given_to_another(tmp_path, monkeypatch):
    def counted(*args, **options):
        begun.append(options)
        if "checkpoint" in options:
            assert jaxde.minimize(**options | {"max_seconds": 1e-9}).nfev.min() > 200
        return jaxde.minimize(*args, **options)

    monkeypatch.setattr(jaxde.study.runner, "minimize", counted)
    folder, begun = shutil.copytree(STORED / "study", tmp_path / "same"), []
    (stored,) = jaxde.study.load(folder).cells
    assert jaxde.study.run(study(), folder).cells[0].result.digest == stored.result.digest
    assert [options["runs"] for options in begun] == [1, 2] and not jaxde.study.load(
        folder
    ).failures

    monkeypatch.undo()
    for out in (folder, shutil.copytree(STORED / "study", tmp_path / "other")):
        for cell in jaxde.study.run(study(middle=3.0), out).cells:
            np.testing.assert_allclose(cell.result.x, 1.5, atol=0.01)
