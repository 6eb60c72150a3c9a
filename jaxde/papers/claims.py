"""A paper's claims beside our figures."""

from typing import NamedTuple

from jaxde.study.document import Section, Table


class Claim(NamedTuple):
    """What the paper says, what we measured, the rule for agreeing, and whether it is met."""

    paper: str
    ours: str
    rule: str
    agrees: bool


def verdicts(claims: list[Claim], *notes: str) -> Section:
    """A report's first section: how many claims agree, the `notes`, and a table of all claims."""
    agreeing = sum(claim.agrees for claim in claims)
    rows = [["agrees" if c.agrees else "differs", c.paper, c.ours, c.rule] for c in claims]
    header = ["verdict", "the paper", "measured", "agrees if"]
    headline = f"{agreeing} of {len(claims)} claims agree, each by the rule beside it."
    return Section("Findings", [headline, *notes, Table("claims", "The claims.", header, rows)])
