"""The algorithms. Each constructor returns a pytree with `init`, `ask` and `tell`."""

from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.competition import competitive
from jaxde.algorithms.competitive_shade import coshade
from jaxde.algorithms.crs import crs8hc
from jaxde.algorithms.diversity import zaharie
from jaxde.algorithms.island_model import islands
from jaxde.algorithms.migrating import soma
from jaxde.algorithms.montgomery import avoid_large
from jaxde.algorithms.registry import auto, get, jde
from jaxde.algorithms.running_means import jade
from jaxde.algorithms.self_adaptive import sade
from jaxde.algorithms.settings import AdaptiveF, DitheredF, Setting
from jaxde.algorithms.shade import jso, lshade
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.algorithms.tvrdik import b6e6rl, de, debest9, debr18, der, der9, deradp3
from jaxde.numerics.trees import pytree, static

__all__ = [
    "AdaptiveF",
    "Algorithm",
    "DitheredF",
    "Proposal",
    "Selection",
    "Setting",
    "State",
    "auto",
    "avoid_large",
    "b6e6rl",
    "competitive",
    "coshade",
    "crs8hc",
    "de",
    "debest9",
    "debr18",
    "der",
    "der9",
    "deradp3",
    "get",
    "islands",
    "jade",
    "jde",
    "jso",
    "lshade",
    "pytree",
    "sade",
    "soma",
    "static",
    "zaharie",
]
