"""Lets the cells of a study share compilations. The bits are those of each function alone."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.problems.bbob.instances import Instance
from jaxde.problems.bbob.suite import Pooled
from jaxde.problems.catalogue import BuiltIn
from jaxde.study.model import Cell, Options, Study

_MOST_SHARING = {BuiltIn: 8, Pooled: 24}  # functions in one compilation
_MOST_PADDED = 100  # variables. Beyond that, the matrices that a function lacks are too large.


@dataclasses.dataclass(frozen=True)
class _OneOf:
    """Chooses among functions at run time, by its last argument."""

    functions: tuple[Callable[..., jax.Array], ...]

    def __call__(self, *arguments: Any) -> jax.Array:
        return jax.lax.switch(arguments[-1], self.functions, *arguments[:-1])


def _padded(own: Instance, group: list[Instance]) -> Instance:
    """The constants in shapes that hold those of every function in the group."""
    fields = []
    for mine, *alike in zip(own, *group, strict=True):
        shapes = [np.shape(field) for field in alike if field is not None]
        room = np.zeros(max(shapes)) if shapes else None
        if room is not None and mine is not None:
            room[tuple(map(slice, mine.shape))] = mine
        fields.append(room)
    return Instance(*fields)


def alone(cell: Cell) -> Options:
    """The options of `minimize` that give the cell's objective."""
    fun = cell.problem.fun
    return {"fun": fun} | ({"run_args": (fun.constants,)} if isinstance(fun, Pooled) else {})


def shared(cell: Cell, study: Study) -> Options:
    """The same, in a form that the study's other cells have too, where that is possible."""

    def shape(other: Cell) -> tuple[object, ...]:
        fun = other.problem.fun
        return other.label, other.problem.dim, other.budget, other.options["runs"], type(fun)

    fun, most = cell.problem.fun, _MOST_SHARING.get(type(cell.problem.fun))
    is_large = isinstance(fun, Pooled) and fun.dim > _MOST_PADDED
    if most is None or is_large or cell.options.get("polish"):
        return alone(cell)
    alike = tuple(dict.fromkeys(c.problem.fun for c in study.cells if shape(c) == shape(cell)))
    start = alike.index(fun) // most * most
    group: tuple[Any, ...] = alike[start : start + most]
    if len(group) == 1:
        return alone(cell)
    options: Options = {"fun": _OneOf(group), "args": (group.index(fun),)}
    if isinstance(fun, Pooled):
        options["run_args"] = (_padded(fun.constants, [other.constants for other in group]),)
    return options
