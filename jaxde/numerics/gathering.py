"""Makes one operation on a vector of the like operations in a loop of scalar terms.

The rewrite writes out each exp, log and power in full, so a hundred terms would take minutes to
compile. No bit changes: each element is rounded as the scalar was.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxde.numerics.hints import materialize
from jaxde.numerics.jaxprs import Atom
from jaxde.numerics.rules import LONG_FORMULAS

_LONG = LONG_FORMULAS - {"polygamma"}  # whose order must stay a literal
_SHORT = """
    abs add add_any convert_element_type div eq ge gt integer_pow le lt max min mul ne neg rsqrt
    select_n sqrt square sub
"""
_ELEMENTWISE = _LONG | set(_SHORT.split())
_INDEXING = {"slice", "squeeze"}  # each `x[0]` is traced anew
_LEAST_FORMULAS = 8  # with fewer, a program compiles quickly, and runs best as it is
_LEAST_LONG, _LEAST_SHORT = 2, 5  # in a group, so that it is worth storing its vector


def _is_on_scalars(equation: JaxprEqn) -> bool:
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    return equation.primitive.name in _ELEMENTWISE and all(
        not aval.shape and getattr(aval.dtype, "kind", None) in ("f", "b") for aval in avals
    )


class Values(dict[Var, Any]):
    """The value of each variable so far. One that is an element of a vector is taken out late."""

    def __init__(self, known: dict[Var, Any]) -> None:
        super().__init__(known)
        self._twins: dict[Var, Var] = {}  # for a variable that is not computed, an equal one
        self._places: dict[Var, tuple[int, int]] = {}
        self._vectors: list[Any] = []
        self._stored: dict[int, Any] = {}

    def __missing__(self, variable: Var) -> Any:
        if variable in self._twins:
            return self[self._twins[variable]]
        number, place = self._places[variable]
        if number not in self._stored:  # or XLA would compute the vector for each element
            self._stored[number] = materialize(self._vectors[number])
        self[variable] = lax.index_in_dim(self._stored[number], place, keepdims=False)
        return self[variable]

    def groups(self, equations: Sequence[JaxprEqn]) -> list[list[JaxprEqn]]:
        """The equations in an order in which they can be computed. Most groups have only one."""
        long = (e for e in equations if e.primitive.name in _LONG and _is_on_scalars(e))
        if sum(1 for _ in long) < _LEAST_FORMULAS or any(e.effects for e in equations):
            return [[equation] for equation in equations]
        depths: dict[Hashable, int] = {}
        first: dict[Hashable, Var] = {}
        alike: dict[tuple[int, Hashable], list[JaxprEqn]] = {}
        for equation in equations:
            operands, kind = tuple(map(self._name, equation.invars)), None
            is_scalar = _is_on_scalars(equation)
            if is_scalar or equation.primitive.name in _INDEXING:
                dtypes = tuple(getattr(atom.aval, "dtype", None) for atom in equation.invars)
                kind = equation.primitive, repr(sorted(equation.params.items())), dtypes
                twin = first.setdefault((kind, operands), equation.outvars[0])
                if twin is not equation.outvars[0]:
                    self._twins[equation.outvars[0]] = twin
                    continue
            depth = 1 + max((depths.get(name, 0) for name in operands), default=0)
            depths |= dict.fromkeys(equation.outvars, depth)
            alike.setdefault((depth, kind if is_scalar else id(equation)), []).append(equation)
        found = []
        for _, group in sorted(alike.items(), key=lambda item: item[0][0]):
            least = _LEAST_LONG if group[0].primitive.name in _LONG else _LEAST_SHORT
            found += [group] if len(group) >= least else [[equation] for equation in group]
        return found

    def _name(self, atom: Atom) -> Hashable:
        if isinstance(atom, Literal):
            return np.asarray(atom.val).tobytes()
        return self._twins.get(atom, atom)

    def operands(self, group: Sequence[JaxprEqn], read: Callable[[Atom], Any]) -> list[Any]:
        """Those of one equation that stands for the whole group."""
        columns = [
            self._column(atoms, read) for atoms in zip(*(e.invars for e in group), strict=True)
        ]
        if group[0].primitive.name == "select_n":
            return [jnp.broadcast_to(column, len(group)) for column in columns]
        return columns

    def _column(self, atoms: Sequence[Atom], read: Callable[[Atom], Any]) -> Any:
        names: list[Any] = list(map(self._name, atoms))
        if len(set(names)) == 1:
            return read(atoms[0])
        number, _ = self._places.get(names[0], (-1, 0))
        if [self._places.get(name) for name in names] == [(number, k) for k in range(len(names))]:
            return self._vectors[number][: len(names)]
        if all(isinstance(atom, Literal) for atom in atoms):
            return np.stack(list(map(read, atoms)))
        return materialize(jnp.stack(list(map(read, atoms))))

    def put(self, group: Sequence[JaxprEqn], vector: Any) -> None:
        for place, equation in enumerate(group):
            self._places[equation.outvars[0]] = len(self._vectors), place
        self._vectors.append(vector)
