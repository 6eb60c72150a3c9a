"""Classic DE, the four competitive variants of Tvrdík (2007), section 4, and his later b6e6rl.

Each takes the keyword options of `competitive`.
"""

import dataclasses
from typing import Any

from jaxde import checks
from jaxde.algorithms.competition import Competitive, competitive
from jaxde.algorithms.settings import AdaptiveF, Setting, ShareCR

_F = (0.5, 0.8, 1.0)
_CR = (0.0, 0.5, 1.0)
_DEBEST = {"best": "best/2", "random": "rand/2"}


def _grid(mutation: str) -> list[Setting]:
    return [Setting(mutation, F, CR) for F in _F for CR in _CR]


def _debest(base: str) -> list[Setting]:
    return _grid(_DEBEST[checks.choice("base", base, _DEBEST)])


def _named(name: str, settings: list[Setting], options: dict[str, Any]) -> Competitive:
    return dataclasses.replace(competitive(settings, **options), name=name)


def de(
    mutation: str = "rand/1", F: Any = 0.8, CR: Any = 0.5, crossover: str = "bin", **options: Any
) -> Competitive:
    """Classic DE (Storn and Price 1997)."""
    return _named("de", [Setting(mutation, F, CR, crossover)], options)


def der(**options: Any) -> Competitive:
    """DE/rand/1/bin with F = 0.8 and CR = 0.5."""
    return dataclasses.replace(de(**options), name="der")


def der9(**options: Any) -> Competitive:
    """rand/1 with every pair of F in {0.5, 0.8, 1} and CR in {0, 0.5, 1}."""
    return _named("der9", _grid("rand/1"), options)


def debest9(*, base: str = "best", **options: Any) -> Competitive:
    """best/2 with the nine pairs of `der9`. `base="random"` puts a random member for the best."""
    return _named("debest9", _debest(base), options)


def debr18(*, base: str = "best", **options: Any) -> Competitive:
    """The settings of `der9`, then those of `debest9`."""
    return _named("debr18", _grid("rand/1") + _debest(base), options)


def deradp3(*, F_min: Any = 0.4, **options: Any) -> Competitive:
    """rand/1 with the adaptive F of eq. 4 and CR in {0, 0.5, 1}."""
    F = AdaptiveF(minimum=F_min)
    return _named("deradp3", [Setting("rand/1", F, CR) for CR in _CR], options)


def b6e6rl(**options: Any) -> Competitive:
    """randrl/1 with six binomial and six exponential settings (Tvrdík 2009)."""
    rates: dict[str, Any] = {
        "bin": _CR,
        "exp": [ShareCR(level=level) for level in (0.25, 0.5, 0.75)],
    }
    settings = [
        Setting("randrl/1", F, CR, crossover)
        for crossover, row in rates.items()
        for F in (0.5, 0.8)
        for CR in row
    ]
    algorithm = _named("b6e6rl", settings, {"forced": "if_empty", "ties": True} | options)
    return dataclasses.replace(algorithm, members_per_dim=3)
