"""The name of a study's cell: a hash of all that its runs depend on, and of nothing else."""

import functools
import hashlib
import json
from collections.abc import Mapping

import numpy as np

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.registry import describe
from jaxde.inputs.objectives import probe, python_code
from jaxde.inputs.objectives.functions import Functions
from jaxde.inputs.objectives.host import Host
from jaxde.inputs.space.space import Space
from jaxde.problems import Problem
from jaxde.problems.bbob.suite import Bbob, Pooled
from jaxde.problems.catalogue import BuiltIn
from jaxde.store.identity import objective as objectives
from jaxde.store.identity.algorithm import own_parts
from jaxde.store.identity.arrays import fingerprint
from jaxde.version import STREAM


def name_of(
    algorithm: Algorithm,
    problem: Problem,
    options: Mapping[str, object],
    dtypes: list[np.dtype],
    levels: np.ndarray | None,
) -> str:
    """Twenty hexadecimal digits that change whenever the cell's runs could.

    `dtypes` are the precisions in which `minimize` would try to trace the objective, and `levels`
    the values whose first hits the cell records.
    """
    hashed = {key: _option(value) for key, value in sorted(options.items())}
    box = fingerprint(np.asarray(problem.bounds, float))
    parts = [describe(algorithm), _function(problem, dtypes), box, hashed, STREAM]
    parts += map(python_code.digest, [*python_code.own_classes(algorithm), *own_parts(algorithm)])
    return _short(f"{_short(json.dumps(parts))} {fingerprint(levels)}")


def _function(problem: Problem, dtypes: list[np.dtype]) -> object:
    fun = problem.fun
    if isinstance(fun, BuiltIn | Bbob | Pooled):
        return repr(fun)
    if isinstance(fun, Host):
        return fun.tag or python_code.digest(fun.fun)
    space_in = functools.partial(Space.of, problem.bounds)
    space, objective = Functions(fun, (), (), ()).take_in(space_in, dtypes, False, False)
    constants = fingerprint((objective.hoisted, objective.constants))
    parts = [objectives.description(objective).digest, constants, bool(objective.terms)]
    if objectives.is_opaque(objective):
        parts.append(objectives.callbacks(objective))
        digits = np.finfo(space.low.dtype).precision * 2 // 3  # on which processors agree
        if probe.is_steady(objective, x := space.fixed_points()):
            parts += [f"{value:.{digits}g}" for value in probe.values(objective, x)]
    return parts


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _option(value: object) -> str:
    """Text that stands for an option. Objects are hashed, since a `repr` may omit their numbers."""
    if isinstance(value, np.ndarray) and value.ndim:
        return fingerprint(value)
    return repr(value) if isinstance(value, str | int | float) else python_code.digest(value)
