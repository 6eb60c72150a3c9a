"""The algorithms. Each constructor returns a pytree with `init`, `ask` and `tell`."""

from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.competition import competitive
from jaxde.algorithms.registry import auto, get
from jaxde.algorithms.settings import AdaptiveF, DitheredF, Setting
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.algorithms.tvrdik import de, debest9, debr18, der, der9, deradp3

__all__ = [
    "AdaptiveF",
    "Algorithm",
    "DitheredF",
    "Proposal",
    "Selection",
    "Setting",
    "State",
    "auto",
    "competitive",
    "de",
    "debest9",
    "debr18",
    "der",
    "der9",
    "deradp3",
    "get",
]
