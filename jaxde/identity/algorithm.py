"""An algorithm as checkpoints and studies know it."""

import dataclasses
from typing import Any

import jax

from jaxde.algorithms.islands import Islands
from jaxde.algorithms.jde import Jde
from jaxde.algorithms.registry import describe
from jaxde.aliases import JsonObject
from jaxde.core.algorithm import Algorithm
from jaxde.numerics.description import Description, Role


def stored_description(algorithm: Algorithm) -> JsonObject:
    """Its options as JSON data. A renamed method keeps its old name, so stored runs still match."""
    return describe(_under_first_name(algorithm))


def own_parts(algorithm: Algorithm) -> list[object]:
    """The user's functions and objects in its static fields, which its options only name."""
    structures: list[Any] = [jax.tree.structure(algorithm)]
    parts = []
    for structure in structures:  # the list grows in the loop
        structures += structure.children()
        parts += Description((structure.node_data() or (None, None))[1]).things(Role.CODE)
    return parts


def _under_first_name(algorithm: Algorithm) -> Algorithm:
    if type(algorithm) is Jde and algorithm.name == "jde":
        return dataclasses.replace(algorithm, name="sade")
    if type(algorithm) is Islands and algorithm.name == "jde_islands":
        inner = _under_first_name(algorithm.inner)
        return dataclasses.replace(algorithm, name=f"{inner.name}_islands", inner=inner)
    return algorithm
