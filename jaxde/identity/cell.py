"""The name of a study's cell: a hash of all that its runs depend on, and of nothing else."""

import functools
import hashlib
import json
from collections.abc import Mapping

import numpy as np

from jaxde.core.algorithm import Algorithm
from jaxde.identity import python_code
from jaxde.identity.algorithm import stored_description
from jaxde.identity.arrays import fingerprint
from jaxde.objectives.functions import Functions
from jaxde.objectives.host import Host
from jaxde.problems import Problem
from jaxde.problems.bbob.suite import Bbob, Pooled
from jaxde.problems.catalogue import BuiltIn
from jaxde.space.space import Space
from jaxde.version import STREAM


def cell_name(
    algorithm: Algorithm, problem: Problem, options: Mapping[str, object], dtypes: list[np.dtype]
) -> str:
    """Twenty hexadecimal digits that change whenever the cell's runs could.

    `dtypes` are the precisions in which `minimize` would try to trace the objective.
    """
    hashed = {key: _option(value) for key, value in sorted(options.items())}
    box = fingerprint(np.asarray(problem.bounds, float))
    parts = [stored_description(algorithm), _objective(problem, dtypes), box, hashed, STREAM]
    parts += map(python_code.digest, python_code.own_classes(algorithm))
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]


def name_with_hits(name: str, levels: np.ndarray | None) -> str:
    """The name of that cell if it also holds the first hits of these values."""
    return hashlib.sha256(f"{name} {fingerprint(levels)}".encode()).hexdigest()[:20]


def _option(value: object) -> str:
    """Text that stands for an option. Objects are hashed, since a `repr` may omit their numbers."""
    if isinstance(value, np.ndarray) and value.ndim:
        return fingerprint(value)
    return repr(value) if isinstance(value, str | int | float) else python_code.digest(value)


def _objective(problem: Problem, dtypes: list[np.dtype]) -> str:
    fun = problem.fun
    if isinstance(fun, BuiltIn | Bbob | Pooled):
        return repr(fun)
    if isinstance(fun, Host):
        return fun.tag or python_code.digest(fun.fun)
    space_in = functools.partial(Space.of, problem.bounds)
    _, traced = Functions(fun, (), (), ()).take_in(space_in, dtypes, False, False)
    return traced.value.digest + fingerprint((traced.hoisted, traced.constants))
