"""The parts of a report, and tables as CSV, LaTeX and terminal text. Users' names stay text."""

import csv
import dataclasses
import io
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxde import files


@dataclasses.dataclass(frozen=True)
class Table:
    name: str  # of its file
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    folded: bool = False  # too long to show at once


@dataclasses.dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    draw: Callable[[], Any]  # returns a matplotlib figure


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[str | Table | Picture]


def shown(value: float, pattern: str) -> str:
    if math.isnan(value):
        return "–"
    return "∞" if value == math.inf else format(value, f"z{pattern}")


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):  # a spreadsheet would run text that starts like a formula
        return (
            f"'{value}"
            if value.lstrip().startswith(tuple("=+-@")) or value[:1] in "\t\r"
            else value
        )
    if isinstance(value, float):
        return {"nan": "", "inf": "Inf", "-inf": "-Inf"}.get(str(value), value)
    return value


def write_csv(path: Path, rows: Iterable[dict[str, Any]], first: Sequence[str]) -> None:
    rows, text = list(rows), io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    )
    writer.writeheader()
    writer.writerows({k: _csv_cell(v) for k, v in row.items() if v != ""} for row in rows)
    files.write_text(path, text.getvalue())


_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "λ": r"$\lambda$", "γ": r"$\gamma$", "μ": r"$\mu$", "∞": r"$\infty$", "±": r"$\pm$",
    "≤": r"$\le$", "≥": r"$\ge$", "−": "$-$", "–": "--", "\n": " ", "\r": " ",
}  # fmt: skip


def latex(table: Table) -> str:
    """It needs the package booktabs."""

    def line(cells: Sequence[Any]) -> str:
        return " & ".join(str(cell).translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

    columns = "l" + "r" * (len(table.header) - 1)
    head = [f"% {' '.join(table.caption.split())}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    body = [line(table.header), r"\midrule", *map(line, table.rows)]
    return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}", ""])


def terminal(sections: Iterable[Section]) -> str:
    """Paragraphs and the unfolded tables, as plain text."""
    blocks = []
    for part in (part for section in sections for part in section.parts):
        if isinstance(part, str):
            blocks.append(part)
        elif isinstance(part, Table) and not part.folded:
            blocks.append(f"\n{part.caption}\n{aligned([part.header, *part.rows])}\n")
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in "\n".join(blocks))


def aligned(rows: Sequence[Sequence[Any]]) -> str:
    """Numbers to the right, and words to the left."""
    columns = []
    for column in zip(*([str(cell) for cell in row] for row in rows), strict=True):
        is_text = any(cell[:1].isalpha() for cell in column[1:])
        width = max(map(len, column))
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in column])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
