"""An algorithm as checkpoints and studies know it."""

import dataclasses

from jaxde.algorithms.islands import Islands
from jaxde.algorithms.jde import Jde
from jaxde.algorithms.registry import describe
from jaxde.core.algorithm import Algorithm
from jaxde.jobs.aliases import JsonObject


def stored_description(algorithm: Algorithm) -> JsonObject:
    """Its options as JSON data. A renamed method keeps its old name, so stored runs still match."""
    return describe(_under_first_name(algorithm))


def _under_first_name(algorithm: Algorithm) -> Algorithm:
    if type(algorithm) is Jde and algorithm.name == "jde":
        return dataclasses.replace(algorithm, name="sade")
    if type(algorithm) is Islands and algorithm.name == "jde_islands":
        inner = _under_first_name(algorithm.inner)
        return dataclasses.replace(algorithm, name=f"{inner.name}_islands", inner=inner)
    return algorithm
