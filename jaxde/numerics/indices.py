"""Finds indices that lie past the end of an array. NumPy raises there, but JAX carries on."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxde.checks import is_traced
from jaxde.numerics.interpreter import own_copy
from jaxde.numerics.jaxprs import AnyJaxpr, bodies, is_already_portable

_JAX = os.path.join(os.path.dirname(jax.__file__), "")
_TAKES = ("_take", "take_along_axis")
_LONGEST_CHAIN = 100  # operations between a constant and an index


def stray_index(traced: ClosedJaxpr, inputs: Sequence[object] = ()) -> str | None:
    """Describes the first index that is out of bounds, or returns None if there is none.

    Only indices that are computed from constants and from the given inputs can be checked.
    `inputs` has an entry for each input of the closed jaxpr, which is None if it is unknown.
    """
    known = [_Known.of(value) for value in inputs or [None] * len(traced.in_avals)]
    return next(_strays(traced, known, [], None), None)


def require_indices_inside(traced: ClosedJaxpr) -> None:
    if fault := stray_index(traced):
        raise IndexError(
            f"{fault}. Check the number of variables. If you mean it, say what is to happen "
            "there, as in x.at[i].get(mode='clip')"
        )


class _Known:
    """A value that does not depend on the point. It is computed only if an index needs it."""

    def __init__(self, compute: Callable[[], Any], depth: int = 0) -> None:
        self.value, self.depth = functools.cache(compute), depth

    @classmethod
    def of(cls, value: object) -> "_Known | None":
        return None if value is None or is_traced(value) else cls(lambda: value)


def _strays(
    traced: AnyJaxpr,
    inputs: Sequence[_Known | None],
    results: list[_Known | None],
    call: JaxprEqn | None,
) -> Iterator[str]:
    """Yields a description of each stray index, and appends to `results` what is known of outputs.

    If the jaxpr is the body of a `take`, `call` is that equation, and faults are reported there.
    """
    jaxpr = getattr(traced, "jaxpr", traced)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(_Known.of, getattr(traced, "consts", ())), strict=False))

    def read(atom: Any) -> _Known | None:
        is_literal = isinstance(atom, Literal)
        return _Known.of(own_copy(atom.val, atom.aval)) if is_literal else known.get(atom)

    for equation in jaxpr.eqns:
        if is_already_portable(equation):
            continue
        operands, inner = list(map(read, equation.invars)), bodies(equation)
        for body, shared in inner:
            given = [None if place is None else operands[place] for place in shared]
            outputs: list[_Known | None] = []
            is_take = equation.params.get("name") in _TAKES
            yield from _strays(body, given, outputs, equation if is_take else None)
            if equation.primitive.name not in ("cond", "scan", "while"):
                known.update(zip(equation.outvars, outputs, strict=True))
        if not inner:
            known.update(zip(equation.outvars, _outputs(equation, operands), strict=False))
            if (fault := _fault(equation, operands)) and (place := _unmeant_at(call or equation)):
                yield f"{fault}, at {place}"
    results += map(read, jaxpr.outvars)


def _outputs(equation: JaxprEqn, operands: Sequence[Any]) -> list[_Known]:
    """An equation's results, if its operands are known and it can safely be run while tracing."""
    if not all(operands) or equation.effects or "callback" in equation.primitive.name:
        return []
    depth = 1 + max((operand.depth for operand in operands), default=0)

    @functools.cache
    def results() -> Any:
        with jax.ensure_compile_time_eval():
            found = equation.primitive.bind(*(a.value() for a in operands), **equation.params)
        return found if equation.primitive.multiple_results else [found]

    count = len(equation.outvars) if depth < _LONGEST_CHAIN else 0
    return [_Known(functools.partial(lambda k: results()[k], k), depth) for k in range(count)]


def _fault(equation: JaxprEqn, operands: Sequence[Any]) -> str | None:
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        starts = {axis: start.value() for axis, start in enumerate(operands[1:]) if start}
        widths = params["slice_sizes"]
    elif (name == "gather" or name.startswith("scatter")) and operands[1]:
        numbers, table = params["dimension_numbers"], np.asarray(operands[1].value())
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        starts = {axis: table[..., k] for k, axis in enumerate(axes)}
        widths = params.get("slice_sizes") or dict.fromkeys(axes, 1)
    else:
        return None
    shape = getattr(equation.invars[0].aval, "shape", ())
    for axis, start in starts.items():
        start, length = np.ravel(start).astype(np.int64), shape[axis]
        for index in start[(start < 0) | (start + widths[axis] > length)]:
            index -= length * (index < 0)  # JAX has added the length to a negative index
            return f"index {index} is out of bounds for an axis of size {length}"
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
        if code.co_filename.startswith(_JAX):
            entry = code.co_qualname
            continue
        keywords = {word for names in code.co_consts if type(names) is tuple for word in names}
        has_options = entry.startswith("_IndexUpdateRef") or equation.primitive.name == "jit"
        is_brackets = entry.endswith((".op", "_getitem", "__getitem__"))
        if is_brackets or (has_options and not keywords & {"mode", "fill_value"}):
            return f"{code.co_filename}, line {traceback.code_addr2line(code, offset)}"
        break
    return None
