"""A hash of a jaxpr's printed form, which results, checkpoints and the names of cells hold.

It misses callbacks and the constants of inner jaxprs. To compare programs, use `Description`.
"""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
from jax.extend.core import Literal

from jaxde.numerics.jaxprs import AnyJaxpr, Atom, inner_jaxprs
from jaxde.numerics.program import without_addresses


def printed_digest(jaxpr: AnyJaxpr) -> str:
    return hashlib.sha256(without_addresses("\n".join(_lines(jaxpr))).encode()).hexdigest()


def _lines(jaxpr: AnyJaxpr) -> Iterator[str]:
    """Unlike `str(jaxpr)`, they abbreviate no number."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    numbers: dict[int, int] = {}

    def names(atoms: Sequence[Atom]) -> str:
        return " ".join(
            f"{np.asarray(atom.val).tobytes().hex()}:{atom.aval}"
            if isinstance(atom, Literal)
            else f"v{numbers.setdefault(id(atom), len(numbers))}:{atom.aval}"
            for atom in atoms
        )

    yield f"in {names(jaxpr.constvars)}; {names(jaxpr.invars)}"
    for equation in jaxpr.eqns:
        yield f"{names(equation.outvars)} = {equation.primitive.name} {names(equation.invars)}"
        for key, value in sorted(equation.params.items()):
            inner = list(inner_jaxprs(value))
            for part in inner:
                yield from _lines(part)
            if not inner and "sharding" not in key:
                yield f"{key}={value!r}"
    yield f"out {names(jaxpr.outvars)}"
