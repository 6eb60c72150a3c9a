"""Reads study files, in any Unicode encoding and with any line endings."""

import codecs
import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from jaxde.algorithms import registry
from jaxde.study import toml_text
from jaxde.study.design import design
from jaxde.study.keys import RULES, at, spelt
from jaxde.study.model import Study

_KEYS = ("title", "runs", "seed", "algorithms", "problems", "dims", "instances", *RULES)
_LARGEST_FILE = 2**20


def _decode(data: bytes) -> str:
    # JSON's detector knows byte-order marks, and UTF-16 and UTF-32 without one.
    try:
        text = codecs.decode(data, json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not Unicode text: save the file as UTF-8") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _top_level(table: dict[str, Any]) -> dict[str, Any]:
    """The file's keys. An algorithm's option that stands among them is told where it belongs."""
    options = {key.lower(): key for key in registry.option_names("de")} | {"np": "population"}
    if misplaced := [key for key in table if key.lower() in options]:
        key = misplaced[0]
        raise ValueError(
            f"unknown key {key!r}; an option belongs to its algorithm, as in "
            f'algorithms = [{{ name = "de", {options[key.lower()]} = ... }}]'
        )
    return spelt(table, _KEYS)


def read(path: str | os.PathLike[str]) -> Study:
    """The study that a TOML file describes. Nothing is searched yet.

    The keys are the arguments of `design`, and docs/studies.md describes them. Python files that
    the study names are looked for beside it, and are executed. Bad content raises a `ValueError`
    that names the file and the key.

    Example:
        >>> with open("study.toml", "w") as file:
        ...     print('algorithms = "der"', file=file)
        ...     print('problems = [{ name = "sphere", dims = [2, 5] }]', file=file)
        >>> [cell.problem.dim for cell in jaxde.study.read("study.toml").cells]
        [2, 5]
    """
    path = Path(path)
    with at(str(path)):
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError("a study file may be 1 MiB at most")
        text = _decode(path.read_bytes())
        study = design(**_top_level(toml_text.parsed(text)), folder=path.parent)
    return dataclasses.replace(study, source=text)
