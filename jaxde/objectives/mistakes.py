"""Input that would work, but would give something else than the user means."""

import dis
import inspect
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxde.aliases import PyTree, UserFunction
from jaxde.numerics.program import Program
from jaxde.objectives.constraints import Constraint
from jaxde.space.space import Space

_BLIND_TO_ORDER = {"sum", "fsum", "prod", "min", "max", "any", "all", "sorted", "set", "len"}
_CALLS_BEFORE_A_HINT = 3


class RecompilationWarning(Warning):
    """It costs only time, so it is no `UserWarning`."""


def refuse_masks(name: str, arguments: PyTree) -> None:
    """JAX has no masks. Without this one, the hidden values would count."""
    for path, leaf in jax.tree.leaves_with_path(arguments):
        if np.ma.isMaskedArray(leaf) and np.ma.is_masked(leaf):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a masked array, and a JAX objective cannot "
                "see its mask. Pass a.filled(0) and ~a.mask, and leave out the masked terms with "
                "jnp.where; or use jaxde.host(fun)"
            )


def warn_if_misaligned(name: str, arguments: PyTree) -> None:
    """For tables that are about to lose their index: pandas would match their rows by label."""
    tables = [
        (f"{name}{jax.tree_util.keystr(path)}", leaf.index)
        for path, leaf in jax.tree.leaves_with_path(arguments)
        if hasattr(leaf, "iloc")
    ]
    for (one, ours), (other, theirs) in itertools.combinations(tables, 2):
        if len(ours) == len(theirs) and not ours.equals(theirs) and set(ours) == set(theirs):
            warnings.warn(
                f"the indexes of {one} and {other} have the same labels in different orders, "
                f"{ours[:3].tolist()} and {theirs[:3].tolist()} at the start. Their rows are "
                "matched by position here: to match them by label, call sort_index() on both",
                stacklevel=4,
            )
            return


def warn_if_true_breaks(constraint: Constraint, returned: PyTree) -> None:
    """`lambda x: x[0] <= 3` gives 1 where it holds, so as a constraint it demands the opposite."""
    kinds = [getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(returned)]
    if any(kind in (bool, np.dtype(bool)) for kind in kinds) and not np.any(constraint.high):
        warnings.warn(
            "a constraint returns True or False. It holds where its value is at most 0, so True "
            "counts as BROKEN. For a <= b, return a - b. If True does mean broken, return 1.0 * it",
            stacklevel=2,
        )


def warn_if_read_in_order(
    bounds: PyTree, space: Space, fun: UserFunction, constraints: Sequence[Constraint]
) -> None:
    """A function gets named variables sorted by name, and not in the order of the bounds."""
    if not isinstance(bounds, Mapping):
        return
    received = list(space.unflatten(np.zeros(space.dim)))
    functions = fun, *(constraint.fun for constraint in constraints)
    if received != list(bounds) and any(map(_reads_values_in_order, functions)):
        warnings.warn(
            f"a function reads its variables with .values(), which gives them sorted by name, "
            f"{received}, and not in the order of the bounds. Read them by name, as in model(**p)",
            stacklevel=3,
        )


def _reads_values_in_order(fun: Any) -> bool:
    """Whether its code has `p.values()` of its first parameter, but for a loop or a sum."""
    for wrapper in ("fun", "func", "__wrapped__"):
        if callable(inner := getattr(fun, wrapper, None)) and not inspect.ismethod(fun):
            return _reads_values_in_order(inner)
    code = getattr(fun, "__code__", None)
    if code is None or code.co_argcount <= inspect.ismethod(fun):
        return False
    point = code.co_varnames[inspect.ismethod(fun)]
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("PRECALL", "PUSH_NULL")]
    return any(
        (owner.argval, method.argval) == (point, "values")
        and before.argval not in list(_BLIND_TO_ORDER)
        and after.opname != "GET_ITER"
        for before, owner, method, _, after in zip(*(steps[k:] for k in range(5)), strict=False)
    )


class Recompilations:
    """Notices calls in a row whose objectives differ only in a number that is written into them."""

    def __init__(self) -> None:
        self._form, self._digests = "", set[str]()

    def note(self, program: Program) -> None:
        described = program.description
        if described.form != self._form:
            self._form, self._digests = described.form, set()
        if described.digest not in self._digests and len(self._digests) < _CALLS_BEFORE_A_HINT:
            self._digests.add(described.digest)
            if len(self._digests) == _CALLS_BEFORE_A_HINT:
                warnings.warn(
                    "these calls differ only in a Python number inside the objective, and each is "
                    "compiled anew. Pass that number in args to compile once, or all of them in "
                    "run_args to make one call",
                    RecompilationWarning,
                    stacklevel=3,
                )
