"""Hashes of Python code, and of the data that it can reach.

The user's functions and classes are hashed by their bytecode, and installed ones by their names.
"""

import collections
import contextlib
import dataclasses
import dis
import hashlib
import importlib
import importlib.util
import itertools
import random
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterator, MappingView
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import jax
import numpy as np

# Digests are comparable only under the same METHOD. Raise its number when what is hashed changes.
METHOD = f"2, Python {sys.version_info.major}.{sys.version_info.minor}"
BY_CODE = "its code"  # the host tag that asks for the function to be hashed

_PLAIN = (str, bytes, int, float, complex, np.generic, type(None), type(...), PurePath)
_LIBRARIES = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2])
_BOOKKEEPING = ("__doc__", "__firstlineno__", "__module__", "__slotnames__", "_abc_impl")
_SEEDED_BY_THE_SYSTEM = [getattr(f, "__self__", None) for f in (random.random, np.random.normal)]
_GLANCED_OBJECTS = 20_000  # looking at more would take longer than tracing anew
_SMALL_ARRAY = 2**14  # elements, which are quickly read from a device
_TRACED_UNDER = jax.make_user_context()


def digest(root: object) -> str:
    """A SHA-256 of `root` and of all that it refers to, which is equal in another process."""
    total = hashlib.sha256()
    for piece in _pieces(root, collections.deque.pop, _all_of):
        total.update(piece)
    return total.hexdigest()


def glance(root: object) -> str:
    """A quick hash of `root` and all that it refers to, for this process alone.

    If that cannot all be seen, it is new each time, so that no trace is used again.
    """
    pieces, total = _pieces(root, collections.deque.popleft, _at_a_glance), hashlib.sha256()
    with contextlib.suppress(Exception):  # an object may resist being looked into in any way
        for piece in itertools.islice(pieces, _GLANCED_OBJECTS):
            total.update(piece)
        if next(pieces, None) is None:
            return total.hexdigest()
    return uuid.uuid4().hex


def arrays_in(root: object) -> list[Any]:
    """The nearest arrays that `root` refers to."""
    found: list[Any] = []

    def note(array: Any) -> bytes:
        found.append(array)
        return b""

    with contextlib.suppress(Exception):
        list(itertools.islice(_pieces(root, collections.deque.popleft, note), _GLANCED_OBJECTS))
    return found


def as_it_is_now(glanced: str | None) -> contextlib.AbstractContextManager[None]:
    """Within this, JAX reuses only those traces that it made under the same `glance`.

    JAX keeps the trace of a jitted function, or of the body of a loop, for as long as that function
    lives. It would go on using a global's old value.
    """
    return _TRACED_UNDER(glanced)


def _pieces(
    root: object, take: Callable[[Any], Any], of_array: Callable[[Any], bytes]
) -> Iterator[bytes]:
    waiting = collections.deque([root])
    seen: dict[int, tuple[int, object]] = {}  # keeps objects alive, so that no id is reused
    while waiting:
        thing = take(waiting)
        if isinstance(thing, _PLAIN):
            yield f"{type(thing).__name__} {thing!r},".encode()
        elif isinstance(thing, np.ndarray | jax.Array) and not _has_objects(thing):
            yield of_array(thing)
        elif id(thing) in seen:
            yield f"again {seen[id(thing)][0]},".encode()
        else:
            seen[id(thing)] = len(seen), thing
            parts = _parts(thing)
            yield f"{type(thing).__name__} of {len(parts)},".encode()
            waiting += parts


def _has_objects(array: Any) -> bool:
    return getattr(array.dtype, "hasobject", False)


def _all_of(array: Any) -> bytes:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def _at_a_glance(array: Any) -> bytes:
    if isinstance(array, jax.core.Tracer):
        return b"traced"
    if isinstance(array, jax.Array):
        # It never changes, and a trace that holds it keeps its address.
        return f"{id(array)}".encode() if array.size > _SMALL_ARRAY else _all_of(array)
    contents = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return f"{array.dtype}{array.shape}".encode() + hashlib.sha256(contents.data).digest()


def own_classes(tree: object) -> list[type]:
    """The user's classes among nested dataclasses, such as an algorithm under a wrapper."""
    if not dataclasses.is_dataclass(tree):
        return []
    inner = [c for f in dataclasses.fields(tree) for c in own_classes(getattr(tree, f.name))]
    return inner if _is_installed(type(tree).__module__) else [type(tree), *inner]


def _is_installed(module: Any) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None or module == "__main__":
        return module in sys.builtin_module_names
    return _is_in_a_library(Path(file))


def _is_in_a_library(path: Path) -> bool:
    packaged = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(packaged) or any(map(path.is_relative_to, _LIBRARIES))


def _parts(thing: Any) -> list[Any]:
    """The objects that `thing` is hashed by, apart from the name of its type."""
    if any(thing is generator for generator in _SEEDED_BY_THE_SYSTEM):
        return []
    if type(thing) in (list, tuple) or isinstance(thing, MappingView):
        return list(thing)
    if type(thing) in (dict, MappingProxyType):
        return list(thing.items())
    if isinstance(thing, set | frozenset):  # their order differs between processes
        return sorted(digest(item) for item in thing if type(item).__hash__ is not object.__hash__)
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
    is_wrapper = callable(thing) or isinstance(thing, classmethod)
    if is_wrapper and _is_installed(type(thing).__module__):
        with contextlib.suppress(AttributeError):
            return [thing.__wrapped__]
    return [type(thing), *_state(thing)]


def _state(thing: object) -> list[object]:
    """What pickle would store. If pickle refuses, as for a lock, only the attributes count."""
    try:
        recipe = thing.__reduce_ex__(4)
    except Exception:
        return [getattr(thing, "__dict__", None)]
    if isinstance(recipe, str):
        return [recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _of_function(fun: FunctionType) -> list[object]:
    """Its defaults and closure, and for the user's own also its code and the globals it reads."""
    given = [fun.__defaults__, fun.__kwdefaults__]
    for cell in fun.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            given.append(cell.cell_contents)
    if _is_installed(fun.__globals__.get("__name__")):
        return [fun.__qualname__, *given]
    steps = [step for code in _nested(fun.__code__) for step in dis.get_instructions(code)]
    read = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    found = [fun.__globals__[name] for name in read if name in fun.__globals__] + given
    for step in steps:
        if step.opname == "IMPORT_NAME":
            found += _own_module(step.argval)
    names = [name for code in _nested(fun.__code__) for name in code.co_names]
    modules: list[ModuleType] = []
    for value in found:  # the list grows in the loop, to follow `package.module.name`
        is_new = isinstance(value, ModuleType) and value not in modules
        if is_new and not _is_installed(value.__name__):
            modules.append(value)
            found += [vars(value)[name] for name in names if name in vars(value)]
    return [fun.__code__, vars(fun), *found]


def _own_module(name: str) -> list[ModuleType]:
    """The module that a function imports when it is called, if that module is the user's."""
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name)
        if spec and spec.has_location and not _is_in_a_library(Path(str(spec.origin))):
            return [importlib.import_module(name)]
    return []


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
