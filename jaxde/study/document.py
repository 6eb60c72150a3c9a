"""The parts of a report, and tables as CSV, LaTeX and terminal text.

Each format escapes the names that users choose, so that none is read as a formula or a command.
"""

import csv
import dataclasses
import io
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

from jaxde import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind: TypeAlias = Literal["numbers", "words", "prose"]

_NAMES = ("algorithm", "function", "problem", "first", "second", "setting")  # headings
_NUMBERS = re.compile(r"(?:[-+−–=±∞%/.,;()\[\] \d]|(?<=\d)e(?=[-+]\d))*")
_LONGEST_LINE = 36  # characters in a cell, beyond which its column is wrapped


@dataclasses.dataclass(frozen=True)
class Table:
    name: str  # of its file, without the suffix
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    folded: bool = False  # collapsed in the HTML report, and left out of terminal text

    @property
    def kinds(self) -> list[Kind]:
        """What each column holds. Users' names are words, whatever they look like."""

        def kind(heading: str, cells: list[str]) -> Kind:
            if heading not in _NAMES and all(map(_NUMBERS.fullmatch, cells)):
                return "numbers"
            return "prose" if max(map(len, cells), default=0) > _LONGEST_LINE else "words"

        return [
            kind(name, [str(row[k]) for row in self.rows]) for k, name in enumerate(self.header)
        ]

    def typeset(
        self, number: Callable[[str], str], text: Callable[[str], str] = str
    ) -> list[list[str]]:
        """The rows, with one of these functions applied to each cell."""
        forms = [number if kind == "numbers" else text for kind in self.kinds]
        return [
            [form(str(cell)) for form, cell in zip(forms, row, strict=True)] for row in self.rows
        ]

    @property
    def with_minus_signs(self) -> list[list[str]]:
        return self.typeset(lambda cell: cell.replace("-", "−"))


@dataclasses.dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    draw: Callable[[], "Figure"]


Part: TypeAlias = str | Table | Picture
"""A string is a paragraph."""


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Part]


def shown(value: float, pattern: str) -> str:
    """A number in the format `pattern`, with a dash for NaN and no minus sign on zero."""
    if math.isnan(value):
        return "–"
    return ("-" if value < 0 else "") + "∞" if math.isinf(value) else format(value, f"z{pattern}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _csv_cell(value: object) -> object:
    if isinstance(value, str):  # a spreadsheet would run text that starts like a formula
        return (
            f"'{value}"
            if value.lstrip().startswith(tuple("=+-@")) or value[:1] in "\t\r"
            else value
        )
    if isinstance(value, float):
        return {"nan": "", "inf": "Inf", "-inf": "-Inf"}.get(str(value), value)
    return value


def write_csv(path: Path, rows: Iterable[Mapping[str, object]], first: Sequence[str]) -> None:
    """Writes the rows. The columns `first` lead, and the others follow as they appear."""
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
    "×": r"$\times$", "·": r"$\cdot$", "…": r"\dots{}",
}  # fmt: skip


def _latex_text(cell: str) -> str:
    return cell.translate(str.maketrans(_LATEX))


def _latex_numbers(cell: str) -> str:
    """Each number in math mode, with its exponent as a power of ten."""

    def number(found: re.Match[str]) -> str:
        power = rf"\times 10^{{{int(found[2])}}}" if found[2] else ""
        return f"${found[1].replace(',', '{,}')}{power}$"

    return re.sub(r"(-?\d(?:[\d.]|,\d)*)(?:e([-+]\d+))?", number, _latex_text(cell)).replace(
        "-$", "$-"
    )


def latex(table: Table) -> str:
    """The table as a LaTeX `tabular`, which needs the package booktabs."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    share = 0.6 / max(table.kinds.count("prose"), 2)
    forms = {"numbers": "r", "words": "l", "prose": rf"p{{{share:.2f}\linewidth}}"}
    columns = "".join(forms[kind] for kind in table.kinds)
    head = [f"% {' '.join(table.caption.split())}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    rows = table.typeset(_latex_numbers, _latex_text)
    body = [line(map(_latex_text, table.header)), r"\midrule", *map(line, rows)]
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


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """The rows as lines of text, with columns of numbers aligned right and of words left."""
    columns = []
    for column in zip(*([str(cell) for cell in row] for row in rows), strict=True):
        is_text = any(cell[:1].isalpha() for cell in column[1:])
        width = max(map(len, column))
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in column])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
