"""A digest of Python code that cannot be traced, and of the data that it can reach.

The user's functions and classes count by their bytecode, and installed ones by their names.
"""

import contextlib
import dataclasses
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_PLAIN = (str, bytes, int, float, complex, np.generic, type(None), type(...), PurePath)
_LIBRARIES = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1])
_BOOKKEEPING = ("__doc__", "__firstlineno__", "__module__", "__slotnames__", "_abc_impl")


def digest(root: Any) -> str:
    total, waiting = hashlib.sha256(), [root]
    seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that no id is used again
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
            thing = jax.random.key_data(thing)
        if isinstance(thing, _PLAIN):
            total.update(f"{thing!r},".encode())
        elif isinstance(thing, np.ndarray | jax.Array) and not thing.dtype.hasobject:
            total.update(f"{thing.dtype}{thing.shape}".encode() + thing.tobytes())
        elif id(thing) in seen:
            total.update(f"again {seen[id(thing)][0]},".encode())
        else:
            seen[id(thing)] = len(seen), thing
            parts = _parts(thing)
            total.update(f"{type(thing).__name__} of {len(parts)},".encode())
            waiting += parts
    return total.hexdigest()


def own_classes(tree: Any) -> list[type]:
    """The user's classes among nested dataclasses, such as an algorithm under a wrapper."""
    if not dataclasses.is_dataclass(tree):
        return []
    inner = [c for f in dataclasses.fields(tree) for c in own_classes(getattr(tree, f.name))]
    return inner if _is_installed(type(tree).__module__) else [type(tree), *inner]


def _is_installed(module: Any) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None or module == "__main__":
        return module in sys.builtin_module_names
    path = Path(file)
    packaged = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(packaged) or any(map(path.is_relative_to, _LIBRARIES))


def _parts(thing: Any) -> list[Any]:
    if type(thing) in (list, tuple):
        return list(thing)
    if type(thing) is dict:
        return list(thing.items())
    if isinstance(thing, set | frozenset):  # their order differs between processes
        return sorted(digest(item) if isinstance(item, (*_PLAIN, tuple)) else "" for item in thing)
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, FunctionType):
        return _of_function(thing)
    if isinstance(thing, ModuleType):
        return [thing.__name__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, type):
        if _is_installed(thing.__module__):
            return [thing.__qualname__]
        return [thing.__bases__, *(kv for kv in vars(thing).items() if kv[0] not in _BOOKKEEPING)]
    if callable(thing) or isinstance(thing, classmethod):
        with contextlib.suppress(AttributeError):
            return [thing.__wrapped__]
    return [type(thing), *_state(thing)]


def _state(thing: Any) -> list[Any]:
    """What pickle would store. A lock, an open file or a foreign handle has nothing."""
    try:
        recipe = thing.__reduce_ex__(4)
    except Exception:
        return [getattr(thing, "__dict__", None)]
    if isinstance(recipe, str):
        return [recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _of_function(fun: FunctionType) -> list[Any]:
    given = [fun.__defaults__, fun.__kwdefaults__]
    for cell in fun.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            given.append(cell.cell_contents)
    if _is_installed(fun.__globals__.get("__name__")):
        return [fun.__qualname__, *given]
    names = list(dict.fromkeys(_names(fun.__code__)))
    found = [fun.__globals__[name] for name in names if name in fun.__globals__] + given
    modules: list[ModuleType] = []
    for value in found:  # grows, for `package.module.name`
        is_new = isinstance(value, ModuleType) and value not in modules
        if is_new and not _is_installed(value.__name__):
            modules.append(value)
            found += [vars(value)[name] for name in names if name in vars(value)]
    return [fun.__code__, *found]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
