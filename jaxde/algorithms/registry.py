"""Algorithms by name, and their description as plain data."""

import dataclasses
import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde.algorithms.avoid_large import avoid_large
from jaxde.algorithms.b6e6rl import b6e6rl
from jaxde.algorithms.cmaes import cmaes
from jaxde.algorithms.competitive import competitive
from jaxde.algorithms.core.algorithm import Algorithm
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
from jaxde.algorithms.relay import relay
from jaxde.algorithms.soma import soma
from jaxde.algorithms.zaharie import zaharie

CONSTRUCTORS: dict[str, Callable[..., Algorithm]] = {
    "auto": relay,
    "relay2": relay,
    "relay": relay,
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
    "lsrtde": lsrtde,
    "cmaes": cmaes,
    "local": local,
}


def option_names(name: str) -> list[str]:
    own = inspect.signature(CONSTRUCTORS[name]).parameters
    return list(dict.fromkeys([*own, "avoid_large", "islands"]))


def get(name: str, **options: Any) -> Algorithm:
    """The algorithm of that name. Names of algorithms and of options may be in any letter case.

    Args:
        name: that of a constructor in `jaxde.algorithms`, such as "debr18".
        **options: the constructor's. Also `avoid_large=True` and `islands=count`, which apply
            those two functions.

    Example:
        >>> jaxde.algorithms.get("DEBR18", population=30, islands=3)
        <jaxde algorithm debr18_islands>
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


def resolve(algorithm: object) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        for field in dataclasses.fields(algorithm):
            value = getattr(algorithm, field.name)
            if (
                field.metadata.get("static")
                and isinstance(value, np.ndarray | jax.Array)
                and value.ndim
            ):
                raise ValueError(
                    f"{field.name} of {algorithm.name} is static(), so it cannot be swept with an "
                    "array: make one call for each value"
                )
        return algorithm
    if isinstance(algorithm, str):
        return get(algorithm)
    hint = ""
    if inspect.isfunction(algorithm) or inspect.isclass(algorithm):
        hint = f": call it, as in {algorithm.__name__}()"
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
