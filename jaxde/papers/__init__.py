"""Each paper's protocol, as a study, and its published figures."""

from types import ModuleType

from jaxde.papers import montgomery2009, tvrdik2007, zaharie2003

# Each module has `study(runs, seed)`, which makes the cells, and `report(results)`.
PAPERS: dict[str, ModuleType] = {
    "tvrdik2007": tvrdik2007,
    "montgomery2009": montgomery2009,
    "zaharie2003": zaharie2003,
}
