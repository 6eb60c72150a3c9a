import dataclasses

import pandas as pd
import pytest

import jaxde
from jaxde.cli import main
from jaxde.papers import montgomery2009, montgomery_claims, tvrdik2007, zaharie2003, zaharie_claims


@pytest.mark.long
@pytest.mark.optimised
def test_tvrdik_cells_agree_with_the_paper_under_the_tables_reading_only(tmp_path, capsys):
    selection = ["--algorithms", "DER", "--functions", "ackley,griewank,schwefel", "--dims", "5"]
    for reading, verdict in (
        ("tables", "3 of 3 cells agree"),
        ("text", "The cells that do not agree"),
    ):
        out = tmp_path / reading
        assert (
            main(["reproduce", "tvrdik2007", *selection, "--reading", reading, "--out", str(out)])
            == 0
        )
        assert verdict in capsys.readouterr().out
    schwefel = pd.read_csv(tmp_path / "tables" / "summary.csv").iloc[2]
    assert (schwefel.lambda_f, schwefel.lambda_m) == pytest.approx((7.5, 5.5), abs=0.2)
    with pytest.raises(ValueError, match="jaxde report"):
        jaxde.study.write_report(jaxde.study.load(out))
    assert len(tvrdik2007.study().cells) == len(tvrdik2007.published()) == 192


def shortened(study, stand_in):
    """Every cell and record of a protocol, with few compilations."""
    return dataclasses.replace(study, cells=tuple(map(stand_in, study.cells)))


@pytest.mark.long
@pytest.mark.optimised
def test_montgomerys_peaks_claims_and_his_summary(tmp_path, monkeypatch):
    study = montgomery2009.study()
    on_peaks = {cell.label: cell for cell in study.cells if cell.problem.name == "peaks"}
    on_peaks |= dict.fromkeys(montgomery_claims.GREEDY, on_peaks["rand/1"])
    chart = montgomery2009._chart
    monkeypatch.setattr(montgomery2009, "_chart", lambda cells, columns: chart(cells[:1], columns))

    def stand_in(cell):
        peaks, box = on_peaks[cell.label], [(-3, 3)] * cell.problem.dim
        problem = dataclasses.replace(cell.problem, fun=first_two_peaks, bounds=box)
        options = peaks.options | ({} if "=" in cell.label else {"runs": 2})
        return dataclasses.replace(peaks, label=cell.label, problem=problem, options=options)

    def first_two_peaks(x):
        return jaxde.problems.get("peaks").fun(x[:2])

    results = jaxde.study.run(shortened(study, stand_in), tmp_path)
    absent, of_all, _, *at_high_CR = montgomery_claims.check(results)[0].claims
    assert not results.failures and all(claim.agrees for claim in (absent, of_all, *at_high_CR))
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert ",".join(summary.columns) == "problem,dim,F,CR,max_evals,fifth,move,good,bad"
    totals = (summary.good + summary.bad).to_numpy().reshape(-1, 4).sum(1)
    assert len(totals) == 18 * 5 and totals == pytest.approx(50)


@pytest.mark.long
def test_zaharies_report_counts_every_run(tmp_path):
    def stand_in(cell):
        problem = dataclasses.replace(jaxde.problems.get("sphere", 2), name=cell.problem.name)
        algorithm = jaxde.algorithms.zaharie() if "islands" in cell.label else cell.algorithm
        return dataclasses.replace(cell, problem=problem, algorithm=algorithm)

    results = jaxde.study.run(shortened(zaharie2003.study(runs=3), stand_in), tmp_path)
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert not results.failures and (summary.success + summary.premature + summary.slow == 3).all()
    findings = (tmp_path / "findings.txt").read_text("utf-8")
    assert "have too few runs" in findings
    assert "\nagrees" not in findings


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(("reading", "agrees"), [("tables", True), ("text", False)])
def test_a_row_of_zaharies_table_3_agrees_under_the_tables_reading_only(reading, agrees, tmp_path):
    study = zaharie2003.study(reading=reading)
    cells = tuple(cell for cell in study.cells if cell.label == "islands=1")
    (cell,) = jaxde.study.run(jaxde.study.Study("One row", cells), tmp_path).cells
    assert zaharie_claims._row_claim((), cell, zaharie_claims.TABLE_3[1]).agrees == agrees
