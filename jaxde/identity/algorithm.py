"""An algorithm as checkpoints and studies know it."""

import dataclasses
from typing import Any

from jaxde.algorithms.islands import Islands
from jaxde.algorithms.jde import Jde
from jaxde.algorithms.registry import describe
from jaxde.core.algorithm import Algorithm


def stored_description(algorithm: Algorithm) -> dict[str, Any]:
    """Its options as JSON data. A method keeps the name under which it was first stored."""
    return describe(_under_first_name(algorithm))


def _under_first_name(algorithm: Algorithm) -> Algorithm:
    if type(algorithm) is Jde and algorithm.name == "jde":
        return dataclasses.replace(algorithm, name="sade")
    if type(algorithm) is Islands and algorithm.name == "jde_islands":
        inner = _under_first_name(algorithm.inner)
        return dataclasses.replace(algorithm, name=f"{inner.name}_islands", inner=inner)
    return algorithm
