"""A paper's claims beside our figures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxde.study.document import Part, Section, Table
from jaxde.study.folder import Results

FEWEST_RUNS = 10  # with fewer, agreeing and differing are both a matter of chance
HEADER = ("claim", "measured", "agrees if")


class Claim(NamedTuple):
    """A row of a table of claims, and whether the claim's rule is met."""

    row: Sequence[object]
    agrees: bool
    is_refuted: bool = False  # by a test, whose verdict holds for any number of runs


class Claims(NamedTuple):
    """Claims of one kind, as a table."""

    name: str
    caption: str
    header: Sequence[str]
    claims: Sequence[Claim]


def labelled(values: Sequence[float] | np.ndarray, labels: Sequence[str], unit: str = "") -> str:
    """Measured values in words, each with what it was measured on."""
    numbers = [f"{value:,.0f}{unit}" if value >= 1000 else f"{value:.3g}{unit}" for value in values]
    return ", ".join(f"{n} {label}".strip() for n, label in zip(numbers, labels, strict=True))


def verdicts(results: Results, tables: Sequence[Claims], *notes: str) -> Section:
    """A report's findings: how many claims agree, the `notes`, and the tables with verdicts."""
    has_few = min(len(cell.result.fun) for cell in results.cells) < FEWEST_RUNS

    def verdict(claim: Claim) -> str:
        if has_few and not claim.is_refuted:
            return "too few runs"
        return "agrees" if claim.agrees else "differs"

    found = [verdict(claim) for table in tables for claim in table.claims]
    headline = f"{found.count('agrees')} of {len(found)} claims agree."
    if has_few:
        headline = (
            f"{found.count('too few runs')} of {len(found)} claims have too few runs for a "
            f"verdict, which takes {FEWEST_RUNS}."
        )
    parts: list[Part] = [headline, *notes]
    for name, caption, header, claims in tables:
        rows = [[verdict(claim), *claim.row] for claim in claims]
        parts.append(Table(name, caption, ["verdict", *header], rows))
    return Section("Findings", parts)


def trend(
    text: str, values: Sequence[Any], labels: Sequence[str], sign: int, unit: str = ""
) -> Claim:
    row = text, labelled(values, labels, unit), "they rise" if sign > 0 else "they fall"
    return Claim(row, bool((sign * np.diff(values) > 0).all()))
