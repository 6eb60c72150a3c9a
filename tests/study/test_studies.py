import json
import shutil

import numpy as np
import optax
import pandas as pd
import pytest

import jaxde
from jaxde.cli import main
from jaxde.study import runner
from jaxde.study.runner import name_of

SMALL = """title = "Café"
runs = 10
seed = 0
algorithms = ["debr18", "der"]
problems = ["sphere", "rastrigin"]
dims = [2]
"""
SWEEP = f'{{name = "de", F = {[k / 100 for k in range(100)]}, population = {[*range(9, 109)]}}}'
HOSTILE = r"=1+1 <script>alert(1)</script> $\frac$ ../x_%"


def study_in(folder, text, encoding="utf-8"):
    (path := folder / "study.toml").write_bytes(text.encode(encoding))
    return path


def identity(study):
    return study.title, [(c.label, c.problem.name, name_of(c, study)) for c in study.cells]


@pytest.mark.parametrize(
    "text, encoding",
    [
        (SMALL, "utf-8-sig"),
        (SMALL.replace("\n", "\r\n"), "utf-16"),
        (SMALL.replace("\n", "\r"), "utf-16-be"),
        (
            SMALL.replace("runs = 10", "Runs = 1e1")
            .replace("[2]", "2")
            .replace("der", "DER")
            .replace("sph", "Sph"),
            "utf-8",
        ),
        (SMALL.replace(" = ", "\u00a0=\u200b "), "utf-8"),
        (f"\n```toml\n{SMALL}```\n", "utf-8"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    clean = identity(jaxde.study.read(study_in(tmp_path, SMALL)))
    assert identity(jaxde.study.read(study_in(tmp_path, text, encoding))) == clean


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("runs", "rnus", "'rnus'; did you mean 'runs'"),
        ("10", "2.5", "runs must be a whole number"),
        ('"der"', '"dre"', "algorithms[1]: unknown algorithm 'dre'; did you mean"),
        ('"der"', '{name = "de", CR = [0.5, 2]}', "algorithms[1]: CR must be"),
        ('"der"', '"debr18"', "occurs twice"),
        (
            '"sphere"',
            '{function = "none.py:f", bounds = [0, 1]}',
            "problems[0]: there is no Python file",
        ),
        ("dims = [2]", "", "needs dims"),
        ('"sphere"', '{name = "branin", dims = 5}', "2 variables, and dims asks for 5"),
        ('"sphere"', '{name = "sphere", host = true}', "built in"),
        ('"sphere"', '{name = "sphere", f_min = inf}', "finite"),
        ('"sphere"', '"model.py"', "a file and a function"),
        ('"der"', '{name = "de", F = 1, options = {F = 0.5}}', "twice"),
        (
            '"der"',
            '{name = "competitive", settings = {mutation = "rand/1", F = [1, 2], CR = 1}}',
            "nested",
        ),
        ("seed = 0", "polish = {steps = 3}", "polish must be"),
        ("10", "1e12", "runs must be"),
        ("seed = 0", "max_evals = 5", "max_evals"),
        ("seed = 0", "seed = ", "line 3"),
        ("Café", "Caf\udce9", "line 1 is not Unicode"),
        ('"der"', "“der”", "line 4 has '“' (left double quotation mark)"),
        ('"der"', '{name = "de", NP = 50}', "did you mean 'population'"),
        ("seed = 0", "NP = 50", "population = "),
        ("seed = 0", "instances = 3", "the study has none"),
        ('"sphere"', '{name = "ackley", decay = "x"}', "decay must be"),
        pytest.param('"der"', ",".join([SWEEP] * 200), "from 1 to 10,000", id="sweeps"),
        pytest.param("[2]", str([*range(999_500, 10**6)]), "to 10,000,000", id="dims"),
        pytest.param("seed", ".".join("a" * 40_000), "dotted 32 deep", id="dots"),
        pytest.param("[2]", "[" * 5000 + "]" * 5000, "nested 32 deep", id="lists"),
    ],
)
def test_a_bad_file_gets_one_line(tmp_path, capsys, old, new, words):
    (path := tmp_path / "study.toml").write_bytes(
        SMALL.replace(old, new).encode(errors="surrogateescape")
    )
    assert main(["study", str(path), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "study.toml" in line and words in line and not (tmp_path / "out").exists()


@pytest.mark.long
def test_it_resumes_grows_and_matches_minimize(tmp_path, monkeypatch):
    def stop_part_way(done, _):
        if done > 15:
            raise KeyboardInterrupt

    study, out = jaxde.study.read(study_in(tmp_path, SMALL)), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        jaxde.study.run(study, out, progress=stop_part_way)
    assert "not run yet" in jaxde.study.load(out).failures[-1]
    jaxde.study.run(study, out)
    summary, runs = pd.read_csv(out / "summary.csv"), pd.read_csv(out / "runs.csv")
    assert ",".join(summary.columns[:8]) == "algorithm,function,dim,runs,lambda_f,lambda_m,ne,R"
    problem = jaxde.problems.get("rastrigin", 2)
    alone = jaxde.minimize(problem.fun, problem.bounds, algorithm="der", runs=10)
    last = summary.iloc[-1]
    assert (last.digest, last["ne"], last.R) == (
        alone.digest,
        alone.nfev.mean(),
        100 * np.mean(alone.fun < 1e-4),
    )
    assert last.rne == pytest.approx(100 * (last["ne"] / summary["ne"][1] - 1)) and list(
        runs.nfev[30:]
    ) == list(alone.nfev)

    searched, search = [], runner._search
    monkeypatch.setattr(
        runner,
        "_search",
        lambda cell, *rest: searched.append(cell.problem.name) or search(cell, *rest),
    )
    jaxde.study.run(
        jaxde.study.read(study_in(tmp_path, SMALL.replace('"sphere"', '"beale", "sphere"'))), out
    )
    assert searched == ["beale"] * 2 and set(summary.digest) < set(
        pd.read_csv(out / "summary.csv").digest
    )
    page = (out / "report.html").read_bytes()
    (out / "report.html").unlink()
    assert (
        main(["report", str(out)]) == 0
        and (out / "report.html").read_bytes() == page
        and len(searched) == 2
    )
    (out / "study.json").write_text(json.dumps({"kind": "study", "format": 2}))
    with pytest.raises(ValueError, match="format 2"):
        jaxde.study.run(study, out)


def test_a_problems_own_dims_spread_one_pair_of_bounds():
    problem = {"function": np.sum, "bounds": [[-1, 1]], "dims": 5}
    assert jaxde.study.design("der", [problem]).cells[0].problem.dim == 5


def test_a_built_in_problem_takes_its_options():
    (cell,) = jaxde.study.design("der", [{"name": "ackley", "decay": 0.02}], 2).cells
    assert cell.problem.fun == jaxde.problems.get("ackley", 2, decay=0.02).fun


def test_lows_and_highs_in_place_of_pairs_are_refused():
    with pytest.raises(ValueError, match="lows and the highs"):
        jaxde.study.design("der", [{"name": "beale", "bounds": [[-5, -5], [5, 5]]}])


def test_an_optimisers_numbers_are_part_of_a_cells_name():
    studies = (jaxde.study.design("der", "beale", polish=optax.adam(r)) for r in (0.1, 0.1, 0.2))
    first, same, other = (name_of(study.cells[0], study) for study in studies)
    assert first == same != other


@pytest.mark.long
def test_a_report_removes_its_outdated_files_and_no_others(tmp_path):
    def run(*algorithms):
        study = jaxde.study.design(algorithms, "beale", runs=2, max_evals=40)
        return jaxde.study.run(study, tmp_path)

    (tmp_path / "study.json").write_text('{"mine": 1}')
    with pytest.warns(UserWarning, match="study.json.old"):
        run(*({"name": "de", "F": [0.5, 0.8], key: [0.1, 0.9]} for key in ("CR", "p")))
    assert len(list(tmp_path.glob("figures/sweep*.svg"))) == 2
    (tmp_path / "figures" / "mine.svg").touch()
    result = run("de").cells[0].result
    assert not list(tmp_path.glob("figures/sweep*")) and (tmp_path / "figures/mine.svg").exists()
    assert (tmp_path / "study.json.old").read_text() == '{"mine": 1}'
    assert pd.read_csv(tmp_path / "summary.csv").median_fun[0] == pytest.approx(result.fun.mean())


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A sweep with hostile names, in which one problem fails and no run succeeds."""
    folder = tmp_path_factory.mktemp("awkward")
    (folder / "model.py").write_text(
        "def f(x):\n    return (x**2).sum()\ndef broken(x):\n    return 1 / 0\n"
    )
    text = f"""title = '{HOSTILE}'
runs = 3
max_evals = 40
dims = 4
algorithms = [{{name = "de", label = '{HOSTILE}', F = [0.5, 0.9], CR = [0.1, 0.9]}}]
problems = [
    {{function = "model.py:f", label = '{HOSTILE} 函数', bounds = [-5, 5], f_min = 0}},
    {{function = "model.py:f", bounds = [[-1, 1], [0, 2]], host = true}},
    {{function = "model.py:broken", bounds = [-5, 5]}},
]
"""
    assert main(["study", str(study_in(folder, text)), "--out", str(folder / "out")]) == 1
    return folder / "out"


def test_failures_are_reported_and_names_stay_text(awkward):
    summary, page = (
        pd.read_csv(awkward / "summary.csv"),
        (awkward / "report.html").read_text("utf-8"),
    )
    assert len(summary) == 8 and summary.algorithm[0].startswith("'=1+1")
    assert summary.R.max() == 0 and summary.ert.max() == np.inf
    assert (
        "ZeroDivisionError" in page and "No run found the minimum" in page and "<script" not in page
    )
    assert "(in model.py, line 4; set JAXDE_TRACEBACK=1" in page
    assert r"$\frac$" in (awkward / "figures" / "sweep-1-1.svg").read_text("utf-8")
    assert r"\$\textbackslash{}frac\$ ../x\_\%" in (awkward / "tables" / "overview.tex").read_text(
        "utf-8"
    )


@pytest.mark.sweep
@pytest.mark.parametrize("width", [1400, 380])
def test_the_report_loads_in_a_browser_with_no_error_or_request(awkward, width):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    trouble, address = [], (awkward / "report.html").as_uri()
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page(
            viewport={"width": width, "height": 800}
        )
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda what: trouble.append(what))
        page.on(
            "request", lambda r: r.url == address or r.url.startswith("data:") or trouble.append(r)
        )
        page.goto(address)
        assert page.inner_text("h1") == HOSTILE and not trouble
        assert page.evaluate(
            "document.images.length > 1 && [...document.images].every(i => i.naturalWidth)"
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_cell_without_runs_makes_one(tmp_path):
    cell = jaxde.study.Cell("der", jaxde.algorithms.der(), jaxde.problems.get("sphere", 2), {})
    (done,) = jaxde.study.run(jaxde.study.Study("one", (cell,)), tmp_path).cells
    assert done.solved.tolist() == [True]
