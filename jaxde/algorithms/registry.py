"""Algorithms by name, and their description as plain data."""

import dataclasses
import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde import checks
from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.competition import competitive
from jaxde.algorithms.competitive_shade import coshade
from jaxde.algorithms.crs import crs8hc
from jaxde.algorithms.diversity import zaharie
from jaxde.algorithms.island_model import islands
from jaxde.algorithms.migrating import soma
from jaxde.algorithms.montgomery import avoid_large
from jaxde.algorithms.running_means import jade
from jaxde.algorithms.self_adaptive import sade
from jaxde.algorithms.shade import jso, lshade
from jaxde.algorithms.tvrdik import b6e6rl, de, debest9, debr18, der, der9, deradp3

auto = coshade
jde = sade

CONSTRUCTORS: dict[str, Callable[..., Algorithm]] = {
    "auto": auto,
    "coshade": coshade,
    "debr18": debr18,
    "der9": der9,
    "debest9": debest9,
    "deradp3": deradp3,
    "de": de,
    "der": der,
    "competitive": competitive,
    "sade": sade,
    "jde": jde,
    "crs8hc": crs8hc,
    "soma": soma,
    "zaharie": zaharie,
    "jade": jade,
    "lshade": lshade,
    "jso": jso,
    "b6e6rl": b6e6rl,
}


def _parameters(constructor: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(constructor).parameters.values()
    names = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
    if len(names) < len(parameters):
        names += _parameters(de) if constructor is der else _parameters(competitive)[1:]
    return names


def option_names(name: str) -> list[str]:
    return list(dict.fromkeys([*_parameters(CONSTRUCTORS[name]), "avoid_large", "islands"]))


def get(name: str, **options: Any) -> Algorithm:
    """The algorithm of that name. Names of algorithms and of options may be in any letter case.

    Beside the constructor's options, `avoid_large=True` and `islands=count` apply those wrappers.
    """
    name = checks.choice("algorithm", name, CONSTRUCTORS)
    known = option_names(name)
    options = {checks.choice(f"option of {name}", k, known): v for k, v in options.items()}
    if name == "competitive" and "settings" not in options:
        raise ValueError("competitive needs its settings: jaxde.algorithms.competitive([...])")
    avoids = checks.flag("avoid_large", options.pop("avoid_large", False))
    count = 1 if name == "zaharie" else checks.count("islands", options.pop("islands", 1), 1)
    total = options.pop("population", None) if count > 1 else None
    algorithm: Any = CONSTRUCTORS[name](**options)
    algorithm = avoid_large(algorithm) if avoids else algorithm
    return islands(algorithm, count, population=total) if count > 1 else algorithm


def resolve(algorithm: Any) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        return algorithm
    if isinstance(algorithm, str):
        return get(algorithm)
    hint = f": call it, as in {algorithm.__name__}()" if inspect.isfunction(algorithm) else ""
    if isinstance(algorithm, dict):
        hint = ": an origin describes an algorithm, so pass its name, or call that with its options"
    raise TypeError(f"algorithm must be a name or an algorithm object, not {algorithm!r}{hint}")


def describe(value: Any) -> Any:
    """An algorithm's options as JSON data. A long sweep is given by its SHA-256."""
    if dataclasses.is_dataclass(value):
        return {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if checks.is_traced(value):
        return "traced"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if np.size(value) > 10_000:
        return {"sha256": hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}
    plain = np.asarray(value).tolist()
    return {"per_run": plain} if np.ndim(value) else plain
