"""The name of a study's cell: a hash of all that its runs depend on, and of nothing else."""

import functools
import hashlib
import json
from collections.abc import Mapping

import numpy as np

from jaxde.core.algorithm import Algorithm
from jaxde.identity import objective as objectives
from jaxde.identity.algorithm import own_parts, stored_description
from jaxde.identity.arrays import fingerprint
from jaxde.jobs.options import constraints_for
from jaxde.numerics.printed import printed_digest
from jaxde.objectives import probe, python_code
from jaxde.objectives.constraints import Exact
from jaxde.objectives.functions import Functions
from jaxde.objectives.host import Host
from jaxde.objectives.objective import Objective
from jaxde.problems import Problem
from jaxde.problems.bbob.suite import Bbob, Pooled
from jaxde.problems.catalogue import BuiltIn
from jaxde.space.space import Space
from jaxde.version import STREAM


class CellIdentity:
    """`dtypes` are the precisions in which `minimize` would try to trace the objective.

    Attributes:
        name: twenty hexadecimal digits that change whenever the cell's runs could.
        released_name: what jaxde 0.1 and 0.2 called the cell. It is another only if they missed
            something, such as a callback's data.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        problem: Problem,
        options: Mapping[str, object],
        dtypes: list[np.dtype],
    ) -> None:
        self._traced: tuple[Space, Objective] | None = None
        hashed = {key: _option(value) for key, value in sorted(options.items())}
        box, fun = fingerprint(np.asarray(problem.bounds, float)), self._function(problem, dtypes)
        parts = [stored_description(algorithm), fun, box, hashed, STREAM]
        parts += map(python_code.digest, python_code.own_classes(algorithm))
        self.released_name = _short(json.dumps(parts))
        parts += [*map(python_code.digest, own_parts(algorithm)), *self._hidden()]
        limits = constraints_for(algorithm, options.get("ftol"), options.get("constraints"))
        parts += [f"exact {k}" for k, each in enumerate(limits) if isinstance(each, Exact)]
        self.name = _short(json.dumps(parts))

    def _function(self, problem: Problem, dtypes: list[np.dtype]) -> str:
        fun = problem.fun
        if isinstance(fun, BuiltIn | Bbob | Pooled):
            return repr(fun)
        if isinstance(fun, Host):
            return fun.tag or python_code.digest(fun.fun)
        space_in = functools.partial(Space.of, problem.bounds)
        self._traced = _, traced = Functions(fun, (), (), ()).take_in(
            space_in, dtypes, False, False
        )
        constants = fingerprint((traced.hoisted, traced.constants))
        return printed_digest(traced.value.jaxpr) + constants + " of residuals" * bool(traced.terms)

    def _hidden(self) -> list[str]:
        """What a traced objective holds beyond its printed form."""
        if self._traced is None:
            return []
        space, objective = self._traced
        found = [objective.value.description.digest] * objective.value.description.has_arrays
        if objectives.is_opaque(objective):
            found.append(objectives.callbacks(objective))
            digits = np.finfo(space.low.dtype).precision * 2 // 3  # on which processors agree
            if probe.is_steady(objective, x := space.fixed_points()):
                found += [f"{value:.{digits}g}" for value in probe.values(objective, x)]
        return found

    def has_values(self, x: np.ndarray, values: np.ndarray) -> bool:
        """Whether the objective has these values at these points, as far as that can be known."""
        if self._traced is None:
            return True
        space, objective = self._traced
        if objective.is_noisy or not probe.is_steady(objective, x):
            return True
        probed, now = probe.values(objective, space.fixed_points()), probe.values(objective, x)
        scale = abs(probed[np.isfinite(probed)]).min(initial=np.inf)
        slack = np.finfo(x.dtype).eps * np.nan_to_num(scale, posinf=0)  # for minima near 0
        return np.allclose(now, values, probe.ROUNDING, slack, equal_nan=True)


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def name_with_hits(name: str, levels: np.ndarray | None) -> str:
    """The name of that cell if it also holds the first hits of these values."""
    return _short(f"{name} {fingerprint(levels)}")


def _option(value: object) -> str:
    """Text that stands for an option. Objects are hashed, since a `repr` may omit their numbers."""
    if isinstance(value, np.ndarray) and value.ndim:
        return fingerprint(value)
    return repr(value) if isinstance(value, str | int | float) else python_code.digest(value)
