"""Each paper's protocol, as a study, and its published figures."""

from typing import Any

from jaxde.papers import montgomery2009, tvrdik2007, zaharie2003

PAPERS: dict[str, Any] = {
    "tvrdik2007": tvrdik2007,
    "montgomery2009": montgomery2009,
    "zaharie2003": zaharie2003,
}
