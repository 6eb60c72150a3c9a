"""What a study measures and ranks, and what it exports."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, ROOT, bowl

import jaxde
from jaxde.cli import main
from jaxde.study import document, run_lengths
from jaxde.study.targets import LADDER


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    if "suite" not in request.fixturenames:
        monkeypatch.setattr("jaxde.study.report._save", lambda picture, path: "")


def table(results, name):
    return pd.read_csv(results.folder / f"{name}.csv")


@pytest.mark.long
def test_a_late_stop_rule_changes_neither_ert_nor_a_verdict(tmp_path):
    entries = [{"name": "der", "label": str(ftol), "ftol": ftol} for ftol in (1e-6, 1e-13)]
    results = jaxde.study.run(
        jaxde.study.design(entries, ["sphere", "beale"], 2, runs=30), tmp_path
    )
    summary, pairs = table(results, "summary"), table(results, "pairwise")
    assert (summary["ne"][2:].values > 1.3 * summary["ne"][:2].values).all()
    assert list(summary.ert[:2]) == list(summary.ert[2:])
    assert (pairs.effect == 0.5).all()
    findings = (tmp_path / "findings.txt").read_text("utf-8")
    assert "do not differ significantly" in findings and "So few tasks cannot" in findings
    assert "& 0 & 2 & 0" in (tmp_path / "tables/error-tests.tex").read_text().replace("$", "")


def test_the_users_target_says_what_is_solved_and_ert_counts_to_its_first_hit(tmp_path):
    values = []
    fun = jaxde.host(lambda x: values.append(bowl(x)) or values[-1], tag="logged")
    problem = {"function": fun, "label": "own", "bounds": BOX, "f_min": 0}
    results = jaxde.study.run(
        jaxde.study.design("der", [problem], runs=1, precision=1e-2), tmp_path
    )
    first = 1 + np.argmax(np.array(values) <= 1e-2)
    assert first < len(values)
    assert table(results, "summary")[["R", "ert"]].values.tolist() == [[100, first]]
    assert "No run" not in (tmp_path / "findings.txt").read_text("utf-8")


def test_a_new_minimum_gets_new_hits(tmp_path):
    def ert(f_min):
        study = jaxde.study.design("der", [{"name": "sphere", "f_min": f_min}], 2, runs=3)
        return table(jaxde.study.run(study, tmp_path), "summary").ert[0]

    assert ert(0) < ert(-1) == np.inf


@pytest.mark.long
def test_lambda_m_is_to_the_nearest_minimiser_and_intervals_stay_in_range(tmp_path):
    own = {"function": lambda x: bowl(abs(x)), "label": "own", "bounds": BOX}
    own["x_min"] = [[a, b] for a in (-0.5, 0.5) for b in (-0.5, 0.5)]
    problems = [{"name": "himmelblau", "label": "renamed"}, "branin", "shubert", own]
    results = jaxde.study.run(jaxde.study.design("der", problems, 2, runs=8), tmp_path)
    for cell in results.cells:
        assert len(np.unique(cell.result.x.round(1), axis=0)) > 1, cell.function
        assert cell.lambda_m.min() > 2.5, cell.function
    wide = jaxde.study.run(jaxde.study.design("der", "beale", runs=2, max_evals=100), tmp_path)
    summary = table(wide, "summary")
    assert summary.lambda_m_low[0] == summary.lambda_f_low[0] == 0


def test_an_old_folder_says_what_it_lacks(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests/promises/format1/study", tmp_path / "study")
    assert main(["report", str(folder)]) == 0
    assert "recorded no first hits" in capsys.readouterr().out
    assert list(pd.read_csv(folder / "summary.csv").ert_counts_to) == ["stop"]
    assert main(["export", str(folder), "--format", "ioh", "--out", str(tmp_path / "out")]) == 2
    assert "into a new folder" in capsys.readouterr().err


@pytest.mark.quick
def test_simulated_restarts_have_the_ert_as_their_mean():
    hits, nfev = np.array([[10, 50, np.inf]] + [[20, np.inf, np.inf]] * 29), np.full(30, 100)
    lengths = run_lengths.with_restarts(hits, nfev)
    assert lengths.mean(0) == pytest.approx([590 / 30, 2950, np.inf], rel=0.15)
    assert set(lengths[:, 1] % 100) == {50}


@pytest.fixture(scope="module")
def suite(tmp_path_factory):
    """Three algorithms on three functions of bbob, whose constants differ in shape."""
    folder = tmp_path_factory.mktemp("bbob")
    (folder / "study.toml").write_text("""
        algorithms = [{name="de", CR=0.9, F=[0.6, 1.1]}, {name="de", F=2, label="../it's"}]
        problems = ["bbob-f1", "bbob-f8", "bbob-f22"]
        dims = 2
        instances = [1, 2, 9, 9]
        evals_per_dim = 1000
    """)
    return jaxde.study.run(jaxde.study.read(folder / "study.toml"), folder / "out")


@pytest.mark.long
def test_an_instance_is_a_run_with_the_bits_of_minimize(suite):
    assert not suite.failures
    cell, problem = suite.cells[2], jaxde.problems.get("bbob-f22", 2, instance=9)
    options = {"algorithm": jaxde.algorithms.de(CR=0.9, F=0.6), "max_evals": 2000, "first_run": 3}
    alone = jaxde.minimize(problem.fun, problem.bounds, target=problem.f_min + 1e-8, **options)
    assert (cell.result.fun[3], cell.result.nfev[3]) == (alone.fun, alone.nfev)
    assert list(table(suite, "runs").instance[:4]) == [1, 2, 9, 9]
    assert suite.cells[0].solved.all()


def test_the_report_opens_with_the_protocol_and_has_each_figure_twice(suite):
    page = (suite.folder / "report.html").read_text("utf-8")
    opening = page[page.index("<h2") : page.index(">Findings</h2>")]
    for fact in ("Protocol", "in a run: 2,000", "Seed 0", "[-5, 5]", "CR = 0.9", "max f − min f"):
        assert fact in opening
    names = {path.name for path in suite.folder.glob("figures/*")}
    assert {"run-lengths.svg", "run-lengths.pdf"} <= names
    assert "boxes.svg" not in names
    assert (suite.folder / "figures/run-lengths.pdf").read_bytes().startswith(b"%PDF")


def test_cocos_files_give_our_running_times(suite, tmp_path):
    assert main(["export", str(suite.folder), "--format", "coco", "--out", str(tmp_path)]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "de_CR_0.9_F_0.6",
        "de_CR_0.9_F_1.1",
        "it_s",
    ]
    text = (tmp_path / "de_CR_0.9_F_1.1/data_f8/bbobexp_f8_DIM2.dat").read_text()
    runs = [np.loadtxt(part.splitlines()[1:]) for part in text.split("%")[1:]]
    ours = table(suite, "targets").query("algorithm == 'de CR=0.9 F=1.1' and function == 'bbob-f8'")
    for error, ert in zip(LADDER, ours.ert, strict=True):
        spent = sum(np.append(run[run[:, 2] <= error, 0], run[-1, 0])[0] for run in runs)
        reached = sum(run[-1, 2] <= error for run in runs)
        assert ert == pytest.approx(spent / reached if reached else np.inf, abs=0.06)


def test_iohs_files_hold_every_run(suite, tmp_path):
    folder = jaxde.study.export(suite, tmp_path, "ioh")[2]
    about, cell = json.loads((folder / "IOHprofiler_f22.json").read_text()), suite.cells[-1]
    (scenario,) = about["scenarios"]
    assert about["algorithm"]["name"] == "../it's"
    assert [run["best"]["y"] for run in scenario["runs"]] == list(cell.error)
    assert (folder / scenario["path"]).read_text().count("evaluations raw_y\n1 ") == 4


@pytest.mark.quick
def test_latex_has_real_minus_signs_and_exponents_except_in_names():
    rows = [["-1e-05", "-1.20e-05 ± 3.00e+00", "1,200 [-3, 4]", "-∞"]]
    text = document.latex(document.Table("t", "", ["algorithm", "a", "b", "c"], rows))
    expected = (
        r"-1e-05 & $-1.20\times 10^{-5}$ $\pm$ $3.00\times 10^{0}$ & $1{,}200$ {[}$-3$, $4${]}"
    )
    assert expected + r" & $-\infty$" in text


def test_the_tables_compile(suite, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex, with booktabs")
    tables = "\n\n".join(path.read_text("utf-8") for path in suite.folder.glob("tables/*.tex"))
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "all.tex").write_text(f"{start}\n{tables}\n\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
