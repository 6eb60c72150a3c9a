"""The script that measures a GPU, on the CPU and at its smallest."""

import json

import pytest
from helpers import ROOT, python, start_python

RUN = ROOT / "experiments" / "gpu" / "run.py"

pytestmark = pytest.mark.long


def rows_in(folder):
    return list(map(json.loads, (folder / "results.jsonl").read_text().splitlines()))


def test_every_part_runs(tmp_path):
    summary = python(RUN, "--out", tmp_path, "--small", "--seconds", 500, JAX_PLATFORMS="cpu")
    rows = rows_in(tmp_path)
    timed = [row for row in rows if "warm_s" in row]
    assert "2 of 2 cells have the CPU's digest" in summary
    assert summary.count("2 verdicts of 'same'") == 2
    assert {row["part"] for row in timed} == {"searches", "fits", "options"}
    assert all(row["first_s"] > 0 and row["busy"] > 0 for row in timed)
    assert [row["right"] for row in timed if row["part"] == "fits"] == [1] * 8
    assert sum(row["part"] == "options" for row in timed) == 6
    assert any(row.get("who") == "evosax" for row in rows)  # measured, or named as skipped


def test_a_part_that_runs_out_of_time_does_not_stop_the_next(tmp_path):
    process = start_python(RUN, "--out", tmp_path, "--seconds", 0.1, "fits", "searches")
    process.communicate(timeout=60)
    assert process.returncode == 1
    assert [(row["part"], row["fault"]) for row in rows_in(tmp_path)] == [
        (part, "it was stopped after 0.1 s") for part in ("fits", "searches")
    ]
