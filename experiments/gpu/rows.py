"""The rows of results.jsonl, and what run.py tells a part. It does not import JAX."""

import json
import os
import time
from pathlib import Path
from typing import Any

Row = dict[str, Any]

_VARIABLE = "JAXDE_GPU_EXPERIMENT"
_FORMATS = {
    "first_s": "{:.2f}",
    "compile_s": "{:.2f}",
    "warm_s": "{:.4f}",
    "runs_per_s": "{:,.0f}",
    "busy": "{:.0%}",
    "right": "{:.2%}",
}
_COLUMNS = "case", "who", "device", *_FORMATS, "digest", "note", "fault"


def environment(out: Path, part: str, deadline: float, small: bool) -> dict[str, str]:
    told = {"out": str(out), "part": part, "deadline": deadline, "small": small}
    return {_VARIABLE: json.dumps(told)}


def _told(name: str) -> Any:
    return json.loads(os.environ[_VARIABLE])[name]


def is_small() -> bool:
    return _told("small")


def seconds_left() -> float:
    return _told("deadline") - time.time()


def append(out: Path, row: Row) -> None:
    with open(out / "results.jsonl", "a", encoding="utf-8") as file:
        file.write(json.dumps(row) + "\n")


def write(**row: Any) -> None:
    """From within a part. A row with a `fault` makes the whole run fail."""
    append(Path(_told("out")), {"part": _told("part")} | row)


def read(out: Path | None = None) -> list[Row]:
    path = (out or Path(_told("out"))) / "results.jsonl"
    return list(map(json.loads, path.read_text("utf-8").splitlines())) if path.exists() else []


def table(rows: list[Row]) -> str:
    def cell(row: Row, name: str) -> str:
        return "" if row.get(name) is None else _FORMATS.get(name, "{}").format(row[name])

    names = [name for name in _COLUMNS if any(cell(row, name) for row in rows)]
    lines = [names, *([cell(row, name) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
