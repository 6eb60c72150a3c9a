"""Host code gets copies of its data, so that `x -= t0` harms no caller and no later call."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_COPIED = 2**20  # bytes. A larger array is copied only if the function tries to write to it.
_WANTS_TO_WRITE = re.compile("read-?only|writ", re.IGNORECASE)


class _Sealed(NamedTuple):
    """An array, a table, or a container with some of those."""

    value: Any


def _over(container: Any, fun: Callable[[Any], Any]) -> Any:
    if isinstance(container, dict):
        return {key: fun(child) for key, child in container.items()}
    children = map(fun, container)
    return container._make(children) if hasattr(container, "_make") else type(container)(children)


def _is_container(value: object) -> bool:
    return type(value) in (dict, list, tuple) or (
        isinstance(value, tuple) and hasattr(value, "_make")
    )


def sealed(value: Any) -> Any:
    """Marks the data in an argument. All else, such as a list that logs the calls, stays itself."""
    if isinstance(value, np.ndarray):
        return _Sealed(value) if value.flags.writeable else value
    if hasattr(value, "iloc"):
        return _Sealed(value)
    if not _is_container(value):
        return value
    marked = _over(value, sealed)
    children = marked.values() if isinstance(marked, dict) else marked
    return _Sealed(marked) if any(type(child) is _Sealed for child in children) else value


def call(fun: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """Calls `fun` on copies of whatever is `sealed`."""
    lent, most = [], float(_MOST_COPIED)

    def fresh(marked: Any) -> Any:
        if type(marked) is not _Sealed:
            return marked
        if not isinstance(value := marked.value, np.ndarray):
            return _over(value, fresh) if _is_container(value) else value.copy()
        if value.nbytes <= most:
            return value.copy("K")
        lent.append(view := value.view())
        view.flags.writeable = False
        return view

    try:
        return fun(*map(fresh, arguments))
    except (ValueError, TypeError) as error:
        if not (lent and _WANTS_TO_WRITE.search(str(error))):
            raise
    most = np.inf
    return fun(*map(fresh, arguments))
