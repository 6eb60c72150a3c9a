"""A paper's claims beside our figures."""

from typing import NamedTuple

from jaxde.study.document import Section, Table


class Claim(NamedTuple):
    paper: str
    ours: str
    rule: str
    agrees: bool


def verdicts(claims: list[Claim], *notes: str) -> Section:
    agreeing = sum(claim.agrees for claim in claims)
    rows = [["agrees" if c.agrees else "differs", c.paper, c.ours, c.rule] for c in claims]
    header = ["verdict", "the paper", "measured", "agrees if"]
    headline = f"{agreeing} of {len(claims)} claims agree, each by the rule beside it."
    return Section("Findings", [headline, *notes, Table("claims", "The claims.", header, rows)])
