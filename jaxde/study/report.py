"""Writes a study's CSV files, figures, LaTeX tables and report.html from its stored results."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from jaxde import files
from jaxde.study import figures, findings, measures, pictures, protocol, ranks, tables
from jaxde.study.document import Picture, Section, Table, latex, terminal, write_csv
from jaxde.study.folder import Results

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.fonttype": "none",  # the browser has fonts for every script
    "svg.hashsalt": "jaxde",
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
}


def standard_sections(results: Results) -> list[Section]:
    rows, pairs = measures.summary(results), ranks.comparisons(results)
    write_csv(results.folder / "pairwise.csv", pairs, ["function", "dim", "first", "second"])
    return [
        findings.section(results, rows, pairs),
        tables.details(results, rows, pairs),
        pictures.section(results, rows),
    ]


def _save(picture: Picture, path: Path) -> str:
    """Writes the SVG and PDF files. Returns a data URL, so that report.html stands alone."""
    from matplotlib import style

    svg = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|Data has no positive")
        figure = figures.without_crowded_ticks(picture.draw())
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        figure.set_layout_engine("none")  # the layout takes most of the time, and is done
        with files.replacing(path.with_suffix(".pdf")) as pdf:
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    files.write_text(path, svg.getvalue().decode())
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def _remove_outdated(folder: Path, written: list[str]) -> None:
    """Deletes the tables and figures that only the last report had. The user's own files stay."""
    ledger = folder / ".written"
    earlier = ledger.read_text("utf-8", "replace").split() if ledger.is_file() else []
    for path in [*folder.glob("tables/*.tex"), *folder.glob("figures/*.*")]:
        if path.relative_to(folder).as_posix() in set(earlier) - set(written):
            path.unlink()
    files.write_text(ledger, "\n".join(written) + "\n")


def write_report(results: Results) -> None:
    """Rebuilds the report in `results.folder` from the stored results, without a search.

    It writes report.html, findings.txt, summary.csv, runs.csv, targets.csv, pairwise.csv,
    figures/ and tables/. `run` does this by itself. A folder that reproduces a paper has a report
    of its own, so it raises `ValueError` here: use the command `jaxde report` for it.

    Args:
        results: what `load` or `run` returned.
    """
    if paper := results.manifest["protocol"].get("paper"):
        raise ValueError(f"{results.folder} reproduces {paper}: rebuild it with `jaxde report`")
    write_with(results, None)


def _current(results: Results) -> Results:
    """Without the cells of an earlier revision, for which a paper's tables have no place."""
    retired = {entry["algorithm"] for entry in results.manifest["cells"] if entry.get("retired")}
    cells = [cell for cell in results.cells if cell.algorithm not in retired]
    return dataclasses.replace(results, cells=cells)


def write_with(results: Results, own_sections: Callable[[Results], list[Section]] | None) -> None:
    """Writes the report. A paper's `own_sections` replace the usual ones, and may write files."""
    import jinja2

    folder = results.folder
    write_csv(folder / "summary.csv", measures.summary(results), measures.SUMMARY_COLUMNS)
    write_csv(folder / "runs.csv", measures.runs(results), measures.RUN_COLUMNS)
    write_csv(folder / "targets.csv", measures.running_times(results), measures.TARGET_COLUMNS)
    body = [Section("Cells without a result", results.failures)] if results.failures else []
    brief = []
    if results.cells:
        first, *rest = (
            own_sections(_current(results)) if own_sections else standard_sections(results)
        )
        body = [protocol.section(results), *body, first, *(s for s in rest if s.parts)]
        brief = [Section("", [part for part in body[0].parts if isinstance(part, str)]), first]
    body.append(tables.provenance(results))
    files.write_text(folder / "findings.txt", terminal(brief) + "\n")

    addresses, written = {}, []
    for name in ("figures", "tables"):
        (folder / name).mkdir(exist_ok=True)
    for part in (part for section in body for part in section.parts):
        if isinstance(part, Table):
            written.append(f"tables/{part.name}.tex")
            files.write_text(folder / written[-1], latex(part))
        elif isinstance(part, Picture):
            written += [f"figures/{part.name}.pdf", f"figures/{part.name}.svg"]
            addresses[part.name] = _save(part, folder / written[-1])
    _remove_outdated(folder, written)
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    html = page.render(title=results.manifest["title"], sections=body, addresses=addresses)
    files.write_text(folder / "report.html", html)
