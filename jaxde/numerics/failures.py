"""Errors that diffrax, optimistix and other equinox code raise from inside a compiled program."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import JaxprEqn

_START = "the objective failed at one point, and that ends all runs"
_ADVICE = (
    "A search tries points at which a solver fails. Pass throw=False to diffrax, optimistix or "
    "lineax, and return jnp.inf where its result is not successful."
)


def raises_for_equinox(equation: JaxprEqn) -> bool:
    """Whether this is the callback of `equinox.error_if`, which never returns a value."""
    return "<function _error.<locals>." in repr(equation.params.get("callback"))


@dataclasses.dataclass(frozen=True, repr=False)
class WithAdvice:
    """That callback, with the cure added to its message."""

    callback: Callable[..., Any]

    def __call__(self, *args: object) -> Any:
        try:
            return self.callback(*args)
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[0].rstrip(".")
            raise RuntimeError(f"{_START}: {cause}. {_ADVICE}") from None

    def __repr__(self) -> str:
        return repr(self.callback)


def with_advice(params: dict[str, Any]) -> dict[str, Any]:
    callback = params["callback"]
    return (
        params if isinstance(callback, WithAdvice) else params | {"callback": WithAdvice(callback)}
    )


@contextlib.contextmanager
def plainly_reported() -> Iterator[None]:
    """Raises such an error without the pages of text that XLA wraps it in."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if found := re.search(f"{_START}: .*", str(error)):
            raise jax.errors.JaxRuntimeError(found[0]) from None
        raise
