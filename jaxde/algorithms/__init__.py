"""The algorithms, and the classes that one of your own is built on.

Each constructor returns an `Algorithm`: pass it to `minimize` as `algorithm=`. A numeric option may
be an array with one number for each run, which sweeps it in one compilation.
"""

from jaxde.algorithms.avoid_large import avoid_large
from jaxde.algorithms.b6e6rl import b6e6rl
from jaxde.algorithms.cmaes import cmaes
from jaxde.algorithms.competitive import competitive
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.algorithms.coshade import coshade
from jaxde.algorithms.crs8hc import crs8hc
from jaxde.algorithms.de import de, der
from jaxde.algorithms.debest9 import debest9
from jaxde.algorithms.debr18 import debr18
from jaxde.algorithms.der9 import der9
from jaxde.algorithms.deradp3 import deradp3
from jaxde.algorithms.islands import islands
from jaxde.algorithms.jade import jade
from jaxde.algorithms.jde import jde, sade
from jaxde.algorithms.jso import jso
from jaxde.algorithms.local import local
from jaxde.algorithms.lshade import lshade
from jaxde.algorithms.lsrtde import lsrtde
from jaxde.algorithms.registry import get
from jaxde.algorithms.relay import auto, relay, relay2
from jaxde.algorithms.settings import AdaptiveF, DitheredF, Setting
from jaxde.algorithms.soma import soma
from jaxde.algorithms.zaharie import zaharie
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
    "cmaes",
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
    "local",
    "lshade",
    "lsrtde",
    "pytree",
    "relay",
    "relay2",
    "sade",
    "soma",
    "static",
    "zaharie",
]
