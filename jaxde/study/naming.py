"""A cell's name: a hash of all that its runs depend on, and of nothing else in the study."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from jaxde.algorithms import registry
from jaxde.batch import hardware, identity, python_code
from jaxde.batch.job import Functions
from jaxde.operators.box import Space
from jaxde.problems.catalogue import BuiltIn
from jaxde.search.host import Host
from jaxde.study.model import Cell
from jaxde.version import STREAM


def name_of(cell: Cell) -> str:
    options = {key: _option(value) for key, value in sorted(cell.options.items())}
    box = identity.fingerprint(np.asarray(cell.problem.bounds, float))
    parts = [registry.describe(cell.algorithm), _objective(cell), box, options, STREAM]
    parts += map(python_code.digest, python_code.own_classes(cell.algorithm))
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]


def _option(value: Any) -> str:
    """The `repr` of an optimiser or a recorder leaves out its numbers."""
    return repr(value) if isinstance(value, str | int | float) else python_code.digest(value)


def _objective(cell: Cell) -> str:
    fun = cell.problem.fun
    if isinstance(fun, BuiltIn):
        return repr(fun)
    if isinstance(fun, Host):
        return fun.tag or python_code.digest(fun.fun)
    functions, bounds = Functions(fun, (), (), ()), cell.problem.bounds
    dtypes = hardware.float_types(cell.options.get("dtype"), jax.devices()[0])
    _, traced = functions.take_in(lambda dtype: Space.of(bounds, dtype), dtypes, False, False)
    return traced.value.digest + identity.fingerprint((traced.hoisted, traced.constants))
