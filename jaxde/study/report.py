"""Writes a study's CSV files, figures, LaTeX tables and report.html from its stored results."""

import base64
import io
import warnings
from importlib import resources
from pathlib import Path
from typing import Protocol

from jaxde import files
from jaxde.study import measures, sections
from jaxde.study.document import Picture, Section, Table, latex, terminal, write_csv
from jaxde.study.folder import Results

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.fonttype": "none",  # the browser has fonts for every script
    "svg.hashsalt": "jaxde",
}


class Paper(Protocol):
    """A reproduction's own part of a report."""

    def report(self, results: Results) -> list[Section]:
        """Its sections, which replace the usual ones. It may write files of its own."""


def standard_sections(results: Results) -> list[Section]:
    rows, pairs = measures.summary(results), sections.comparisons(results)
    write_csv(results.folder / "pairwise.csv", pairs, ["function", "dim", "first", "second"])
    return [
        sections.findings(results, rows, pairs),
        sections.details(results, rows, pairs),
        sections.pictures(results, rows),
    ]


def _save(picture: Picture, folder: Path) -> str:
    """Writes the SVG, and returns it as an address that needs no file."""
    from matplotlib import style

    svg = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|Data has no positive")
        picture.draw().savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    files.write_text(folder / "figures" / f"{picture.name}.svg", svg.getvalue().decode())
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def write_report(results: Results, paper: Paper | None = None) -> None:
    """Rebuilds every derived file. findings.txt holds the first section as plain text."""
    import jinja2

    folder = results.folder
    write_csv(folder / "summary.csv", measures.summary(results), measures.SUMMARY_COLUMNS)
    write_csv(folder / "runs.csv", measures.runs(results), measures.RUN_COLUMNS)
    body = []
    if results.cells:
        body = standard_sections(results) if paper is None else paper.report(results)
    failed = [Section("Cells without a result", results.failures)] if results.failures else []
    body = [*body[:1], *failed, *body[1:], sections.provenance(results)]
    files.write_text(folder / "findings.txt", terminal(body[:1] if results.cells else []) + "\n")

    addresses = {}
    for name in ("figures", "tables"):
        (folder / name).mkdir(exist_ok=True)
    for part in (part for section in body for part in section.parts):
        if isinstance(part, Table):
            files.write_text(folder / "tables" / f"{part.name}.tex", latex(part))
        elif isinstance(part, Picture):
            addresses[part.name] = _save(part, folder)
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    html = page.render(title=results.manifest["title"], sections=body, addresses=addresses)
    files.write_text(folder / "report.html", html)
