import re
import runpy

import pytest
from helpers import ROOT, python

import jaxde

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def as_case(page):
    marks = [pytest.mark.optimised] * (page.name == "tutorial.md")  # it makes 10,000 fits
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.sweep("README.md")
@pytest.mark.parametrize("page", [as_case(page) for page in PAGES])
def test_samples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    assert capsys.readouterr().out == "".join(blocks(page, "text"))
    for text in blocks(page, "toml"):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        assert jaxde.study.read("study.toml").cells
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.long
@pytest.mark.parametrize(
    "name, expected",
    [
        pytest.param("curve_fits", r"(99\.\d\d|100\.00)% of the freq", marks=pytest.mark.optimised),
        ("bilevel", r"loss 0\.00000000"),
        ("ode_fit", r"rates \[1\.2 1\.  0\.6 0\.8\] portable: True"),
        ("network", r"answers \[0 1 1 0\] portable: True"),
        ("bootstrap", r"shape 95% interval \[2\.\d+ +[34]\.\d+ *\]\nscale.*\nportable: True"),
    ],
)
def test_examples(name, expected):
    assert re.search(expected, python(ROOT / "examples" / f"{name}.py"))


def test_the_example_study_reads():
    assert len(jaxde.study.read(ROOT / "examples" / "study.toml").cells) == 32


@pytest.mark.long
def test_the_table_of_what_is_covered_is_current():
    script = runpy.run_path(ROOT / "experiments" / "coverage" / "run.py")
    assert script["page"]() == script["PAGE"].read_text("utf-8")
