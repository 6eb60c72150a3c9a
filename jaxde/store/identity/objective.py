"""A traced objective as stored work knows it: by its trace and its callbacks."""

import dataclasses

import jax

from jaxde.inputs.objectives import python_code
from jaxde.inputs.objectives.host import Host
from jaxde.inputs.objectives.objective import Objective
from jaxde.numerics.description import Description, Role


def description(objective: Objective) -> Description:
    """Of its programs, and of the role of each of their inputs."""
    return Description(jax.tree.structure(dataclasses.replace(objective, unportable=None)))


def is_opaque(objective: Objective) -> bool:
    """Whether its values depend on something that the trace does not show."""
    return bool(objective.value.description.things(Role.CALLBACK, Role.OPERATION))


def callbacks(objective: Objective) -> str:
    """A hash of their code and data. A host's tag stands for its function."""
    functions = objective.value.description.things(Role.CALLBACK)
    return python_code.digest([(isinstance(f, Host) and f.tag) or f for f in functions])
