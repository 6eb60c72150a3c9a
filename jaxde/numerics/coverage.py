"""Finds what the rules do not cover in a jaxpr, and where the user's code asks for it."""

import functools
import os
import sysconfig
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxde.numerics.jaxprs import (
    CALLS,
    CONTROL,
    JAX_FOLDER,
    AnyJaxpr,
    bodies,
    floats_in,
    is_already_portable,
    opened,
)
from jaxde.numerics.rules import RULES, Rule

REAL_TYPES, COMPLEX_TYPES = {"float32", "float64"}, {"complex64", "complex128"}

# Beyond this many rows, LAPACK factorises a matrix over five times as fast as the rewrite.
LARGEST_FACTORISATION = 256
_FACTORISATIONS = {"cholesky", "lu", "qr", "geqrf"}

_WORDS = {
    "an eigensolver": "eig eigh schur hessenberg tridiagonal",
    "a singular value decomposition": "svd",
    "a Bessel function": "bessel_i0e bessel_i1e",
    "the incomplete gamma function": "igamma igammac igamma_grad_a",
    "the incomplete beta function": "regularized_incomplete_beta",
    "the derivative of a gamma variate": "random_gamma_grad",
    "a callback to Python": "io_callback",
    "compiled code from outside JAX": "ffi_call pallas_call",
    "a reduction by a function of its own": "reduce reduce_window",
}
_LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (
        JAX_FOLDER,
        os.path.dirname(os.path.dirname(__file__)),
        sysconfig.get_path("stdlib"),
    )
)


class NotPortableError(ValueError):
    """The rewrite was demanded, and cannot be applied."""


class Obstacle(NamedTuple):
    what: str
    place: str | None

    def __str__(self) -> str:
        return self.what if self.place is None else f"{self.what} at {self.place}"


def _name(equation: JaxprEqn) -> str:
    is_by_platform = equation.params.get("branches_platforms")
    return "platform_dependent" if is_by_platform else equation.primitive.name


def refusal(equation: JaxprEqn) -> str | None:
    """In words, why this equation has no portable form. None if it has one."""
    name, floats = _name(equation), floats_in(equation)
    if others := floats - REAL_TYPES - COMPLEX_TYPES:
        return f"numbers in {min(others)} ({name})"
    if name in CALLS | CONTROL:
        return None
    if (rule := RULES.get(name)) is None:
        kinds = (kind for kind, names in _WORDS.items() if name in names.split())
        return next((f"{kind} ({name})" for kind in kinds), f"the primitive {name}")
    if floats & COMPLEX_TYPES and rule.complex is False and rule.unfold is None:
        return f"{name} of complex numbers"
    return None if rule.refusal is None else rule.refusal(equation)


def rule_for(equation: JaxprEqn) -> Rule | None:
    rule = RULES.get(_name(equation))
    return None if rule is None or refusal(equation) else rule


def _unfolded(equation: JaxprEqn, rule: Rule) -> ClosedJaxpr:
    assert rule.unfold is not None
    avals: list[Any] = [atom.aval for atom in equation.invars]
    return jax.make_jaxpr(functools.partial(rule.unfold, equation))(avals)


def obstacles(
    jaxpr: AnyJaxpr,
    objection: Callable[[JaxprEqn], str | None] = refusal,
    outer: tuple[JaxprEqn, ...] = (),
) -> Iterator[Obstacle]:
    """The operations to which there is an objection. `outer` holds the enclosing calls."""
    for equation in opened(jaxpr).eqns:
        rule = RULES.get(_name(equation))
        if is_already_portable(equation):
            continue
        if what := objection(equation):
            yield Obstacle(what, _place((*outer, equation)))
        elif rule is not None and rule.unfold is not None:
            for inner in obstacles(_unfolded(equation, rule), objection):
                yield Obstacle(inner.what, _place((*outer, equation)))
        else:
            for body, _ in bodies(equation):
                yield from obstacles(body, objection, (*outer, equation))


def _place(nested: tuple[JaxprEqn, ...]) -> str | None:
    """The innermost line of the user's code that leads to the last of these equations."""
    lines = [line for equation in reversed(nested) for line in _lines(equation)]
    own = [line for line in lines if "-packages" not in line[0]]
    return next((f"{os.path.basename(file)}, line {line}" for file, line in own or lines), None)


def _lines(equation: JaxprEqn) -> Iterator[tuple[str, int]]:
    """The lines outside JAX and jaxde that were running when it was traced, innermost first."""
    if (traceback := equation.source_info.traceback) is None:
        return
    for code, offset in zip(*traceback.raw_frames(), strict=True):
        file = code.co_filename
        if file.startswith(_LIBRARIES[:2]) or (
            file.startswith(_LIBRARIES) and "-packages" not in file
        ):
            continue
        yield file, traceback.code_addr2line(code, offset)


def why_not_portable(jaxpr: AnyJaxpr, what: str) -> str | None:
    """A sentence that names the first place of each kind of obstacle, or None if there is none."""
    found: dict[str, Obstacle] = {}
    for obstacle in obstacles(jaxpr):
        found.setdefault(obstacle.what, obstacle)
    if not found:
        return None
    return f"{what} uses {' and '.join(map(str, found.values()))}, which jaxde does not cover"


def _oversized(equation: JaxprEqn) -> str | None:
    if equation.primitive.name not in _FACTORISATIONS:
        return None
    matrix: Any = equation.invars[0].aval
    rows, columns = matrix.shape[-2:]
    is_large = min(rows, columns) > LARGEST_FACTORISATION
    return f"a {rows} x {columns} matrix ({equation.primitive})" if is_large else None


def why_too_costly(jaxpr: AnyJaxpr, what: str) -> str | None:
    """A sentence that names a factorisation too large for `portable="auto"`, or None."""
    found = next(obstacles(jaxpr, _oversized), None)
    return found and (
        f"{what} factorises {found}. Above {LARGEST_FACTORISATION} rows the rewrite is slow, so it "
        "is made only with portable=True"
    )


def require_covered(jaxpr: AnyJaxpr, what: str) -> None:
    if reason := why_not_portable(jaxpr, "it"):
        raise NotPortableError(f"{what} cannot be made portable: {reason}")
