"""An algorithm as checkpoints and studies know it."""

from typing import Any

import jax

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.numerics.description import Description, Role


def own_parts(algorithm: Algorithm) -> list[object]:
    """The user's functions and objects in its static fields, which its options only name."""
    structures: list[Any] = [jax.tree.structure(algorithm)]
    parts = []
    for structure in structures:  # the list grows in the loop
        structures += structure.children()
        parts += Description((structure.node_data() or (None, None))[1]).things(Role.CODE)
    return parts
