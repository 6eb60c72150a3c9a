"""Finds indices that lie past the end of an array. NumPy raises there, but JAX carries on."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxde.checks import is_traced
from jaxde.numerics.interpreter import own_copy
from jaxde.numerics.jaxprs import JAX_FOLDER, AnyJaxpr, bodies, is_already_portable, scan_groups

_TAKES = ("_take", "take_along_axis")
_INDEXING = re.compile("dynamic_slice|gather|scatter")
_LONGEST_CHAIN = 100  # operations between a constant and an index


class StrayIndexError(IndexError):
    pass


def require_indices_inside(traced: ClosedJaxpr, inputs: Sequence[object] = ()) -> None:
    """Checks the indices that are computed from constants and from the given inputs.

    `inputs` has an entry for each input of the closed jaxpr, which is None if it is unknown. An
    entry with one axis more than its input has a row for each run.
    """
    given = inputs or [None] * len(traced.in_avals)
    known = list(map(_Known.of, given, traced.in_avals))
    if fault := next(_strays(traced, known, [], None), None):
        raise StrayIndexError(
            f"{fault}. Check the number of variables, and that labels count from 0. If you mean "
            "it, say what is to happen there, as in x.at[i].get(mode='clip')"
        )


class _Known:
    """A value that does not depend on the point. It is computed only if an index needs it.

    It has a leading axis for the runs, and one more for each scan that walks along it.
    """

    def __init__(self, compute: Callable[[], Any], axes: int = 1, depth: int = 0) -> None:
        self.value, self.axes, self.depth = functools.cache(compute), axes, depth

    @classmethod
    def of(cls, value: Any, aval: Any) -> "_Known | None":
        if value is None or is_traced(value):
            return None

        def by_run() -> Any:
            array = own_copy(value, aval)
            return array if array.ndim > aval.ndim else array[None]

        return cls(by_run)

    def scanned(self, loops: int) -> "_Known":
        """For the body of a scan that lies within so many others."""
        return _Known(lambda: self.spread(1 + loops), 2 + loops, self.depth)

    def spread(self, axes: int) -> Any:
        """The value with so many leading axes."""
        shape = self.value().shape
        return self.value().reshape(
            shape[: self.axes] + (1,) * (axes - self.axes) + shape[self.axes :]
        )


def _strays(
    traced: AnyJaxpr,
    inputs: Sequence[_Known | None],
    results: list[_Known | None],
    call: JaxprEqn | None,
    loops: int = 0,
) -> Iterator[str]:
    """Yields a description of each stray index, and appends to `results` what is known of outputs.

    If the jaxpr is the body of a `take`, `call` is that equation, and faults are reported there.
    """
    jaxpr = getattr(traced, "jaxpr", traced)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, constant in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False):
        known[variable] = _Known.of(constant, variable.aval)

    def read(atom: Any) -> _Known | None:
        return _Known.of(atom.val, atom.aval) if isinstance(atom, Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        if is_already_portable(equation):
            continue
        operands, inner = list(map(read, equation.invars)), bodies(equation)
        for body, shared in inner:
            given = [None if place is None else operands[place] for place in shared]
            if is_scan := equation.primitive.name == "scan":
                first = scan_groups(equation)[0]
                given[first:] = [each and each.scanned(loops) for each in operands[first:]]
            outputs: list[_Known | None] = []
            is_take = equation.params.get("name") in _TAKES
            yield from _strays(body, given, outputs, equation if is_take else None, loops + is_scan)
            if equation.primitive.name not in ("cond", "scan", "while"):
                known.update(zip(equation.outvars, outputs, strict=True))
        if not inner:
            known.update(zip(equation.outvars, _outputs(equation, operands), strict=False))
            place = _INDEXING.match(equation.primitive.name) and _unmeant_at(call or equation)
            if place and (fault := _fault(equation, operands)):
                yield f"{fault}, at {place}"
    results += map(read, jaxpr.outvars)


def _outputs(equation: JaxprEqn, operands: Sequence[Any]) -> list[_Known]:
    """An equation's results, if its operands are known and it can safely be run while tracing."""
    if not all(operands) or equation.effects or "callback" in equation.primitive.name:
        return []
    depth = 1 + max((operand.depth for operand in operands), default=0)
    axes = max((operand.axes for operand in operands), default=1)

    def bind(*values: Any) -> Any:
        found = equation.primitive.bind(*values, **equation.params)
        return found if equation.primitive.multiple_results else [found]

    @functools.cache
    def results() -> Any:
        values, apply = [operand.spread(axes) for operand in operands], bind
        lead = np.broadcast_shapes((1,) * axes, *(value.shape[:axes] for value in values))
        # An operand that does not vary along an axis is not repeated along it.
        for axis in reversed(range(axes)):
            varying = tuple(0 if value.shape[axis] > 1 else None for value in values)
            apply = jax.vmap(apply, varying, axis_size=lead[axis])
        return apply(*(v.squeeze(tuple(a for a in range(axes) if v.shape[a] == 1)) for v in values))

    count = len(equation.outvars) if depth < _LONGEST_CHAIN else 0
    return [_Known(functools.partial(lambda k: results()[k], k), axes, depth) for k in range(count)]


def _fault(equation: JaxprEqn, operands: Sequence[Any]) -> str | None:
    name, params = equation.primitive.name, equation.params

    def value_of(operand: _Known) -> np.ndarray:
        with jax.core.eval_context():
            return np.asarray(operand.value())

    if name == "dynamic_slice":
        starts = {axis: value_of(start) for axis, start in enumerate(operands[1:]) if start}
        widths = params["slice_sizes"]
    elif operands[1]:
        numbers, table = params["dimension_numbers"], value_of(operands[1])
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        starts = {axis: table[..., k] for k, axis in enumerate(axes)}
        widths = params.get("slice_sizes") or dict.fromkeys(axes, 1)
    else:
        return None
    shape = getattr(equation.invars[0].aval, "shape", ())
    for axis, start in starts.items():
        start, length = start.astype(np.int64), shape[axis]
        if len(strays := np.argwhere((start < 0) | (start + widths[axis] > length))):
            index = start[*strays[0]]
            index -= length * (index < 0)  # JAX has added the length to a negative index
            run = f" in run {strays[0][0]}" if len(start) > 1 else ""
            return f"index {index} is out of bounds for an axis of size {length}{run}"
    return None


def _unmeant_at(equation: JaxprEqn) -> str | None:
    """The file and line at which the user's code indexes, or None if overshooting may be meant.

    It may be meant if that code names a `mode` or a `fill_value`, or if the index comes from inside
    another JAX function, which may overshoot safely.
    """
    traceback, entry = equation.source_info.traceback, ""
    if traceback is None:
        return None
    for code, offset in zip(*traceback.raw_frames(), strict=True):
        if code.co_filename.startswith(JAX_FOLDER):
            entry = code.co_qualname
            continue
        keywords = {word for names in code.co_consts if type(names) is tuple for word in names}
        has_options = entry.startswith("_IndexUpdateRef") or equation.primitive.name == "jit"
        is_brackets = entry.endswith((".op", "_getitem", "__getitem__"))
        if is_brackets or (has_options and not keywords & {"mode", "fill_value"}):
            return f"{code.co_filename}, line {traceback.code_addr2line(code, offset)}"
        break
    return None
