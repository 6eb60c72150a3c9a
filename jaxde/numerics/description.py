"""What makes two traced programs, or two jobs, the same.

A `Description` has text for all that can be seen into: operations, constants at any depth,
structure, and the classes and functions of JAX and jaxde. Anything else, such as a callback, is
*opaque*. It is kept as the object that it is, and its printed form counts for nothing.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
from collections.abc import Iterator, Sequence
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, primitives
from jax.tree_util import PyTreeDef

from jaxde.numerics.failures import raises_for_equinox
from jaxde.numerics.jaxprs import CALLS, Atom, bodies, is_already_portable
from jaxde.numerics.user_rules import BUILT_IN

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)
_OF_JAX = {
    each
    for module in (jax.lax, jax.lax.linalg, primitives)
    for each in vars(module).values()
    if isinstance(each, Primitive)
}


class Role(enum.Enum):
    """What an opaque object does."""

    CODE = enum.auto()  # it will be traced, as a recorder's measure is
    OPERATION = enum.auto()  # it is a primitive, or a parameter of one
    CALLBACK = enum.auto()  # compiled code calls it for values
    EFFECT = enum.auto()  # compiled code calls it, but gets nothing back


class Opaque(NamedTuple):
    role: Role
    thing: Any


class Description:
    """Of a jaxpr, a pytree's structure, or a tuple of such things. It can be a cache's key.

    Attributes:
        opaque: what the text could not cover.
        has_arrays: whether the text covers arrays, which are then part of the compiled code.
    """

    def __init__(self, thing: object) -> None:
        self.opaque: list[Opaque] = []
        self.has_arrays = False
        self._literals = hashlib.sha256()
        # The same for programs that differ only in the single numbers that are written into them.
        self.form = hashlib.sha256("\n".join(self._of(thing, Role.CODE)).encode()).hexdigest()
        # The same in every process. Equal digests say nothing of the opaque objects.
        self.digest = hashlib.sha256(self.form.encode() + self._literals.digest()).hexdigest()
        del self._literals

    def things(self, *roles: Role) -> list[Any]:
        return [each.thing for each in self.opaque if each.role in roles]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Description) or self.digest != other.digest:
            return False
        return self is other or all(map(_is_same, self.opaque, other.opaque))

    def _of(self, thing: Any, role: Role) -> Iterator[str]:
        kind = type(thing)
        if kind in _PLAIN or (isinstance(thing, (*_PLAIN, enum.Enum)) and _is_trusted(kind)):
            yield repr(thing)
        elif isinstance(thing, np.generic):
            yield f"{thing.dtype} {thing.tobytes().hex()}"
        elif isinstance(thing, Jaxpr | ClosedJaxpr):
            yield from self._of_jaxpr(thing)
        elif isinstance(thing, PyTreeDef):
            yield from self._of_structure(thing, role)
        elif isinstance(thing, jax.core.AbstractValue | jax.ShapeDtypeStruct) or _is_dtype(thing):
            yield str(thing)
        elif role in (Role.CALLBACK, Role.EFFECT) and not _is_record_of_jax(thing):
            yield self._kept(role, thing)
        elif _is_trusted(kind) and isinstance(
            inner := getattr(thing, "description", 0), Description
        ):
            self.opaque += inner.opaque
            self.has_arrays |= inner.has_arrays
            self._literals.update(inner.digest.encode())
            yield inner.form
        elif (contents := _contents(thing)) is not None:
            self.has_arrays = True
            yield contents
        elif (parts := _parts(thing)) is not None:
            yield f"{kind.__module__}.{kind.__qualname__} of {len(parts)}"
            for part in parts:
                yield from self._of(part, role)
        else:
            yield self._kept(role, thing)

    def _kept(self, role: Role, thing: object) -> str:
        self.opaque.append(Opaque(role, thing))
        return f"opaque {role.name}"

    def _of_structure(self, structure: PyTreeDef, role: Role) -> Iterator[str]:
        kind, static = structure.node_data() or (None, None)
        children = structure.children()
        yield f"{getattr(kind, '__qualname__', 'leaf')} of {len(children)}"
        role = Role.CODE if role is Role.CODE else Role.OPERATION
        if kind is None or kind in (list, tuple, dict, type(None)) or _is_trusted(kind):
            yield from self._of(static, role)
        else:
            yield self._kept(role, kind) + self._kept(role, static)
        for child in children:
            yield from self._of_structure(child, role)

    def _of_jaxpr(self, closed: Any) -> Iterator[str]:
        jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[int, int]()

        def name(atom: Atom) -> str:
            if isinstance(atom, Literal):
                self._literals.update(np.asarray(atom.val).tobytes())
                return f"literal:{atom.aval}"
            return f"v{numbers.setdefault(id(atom), len(numbers))}:{atom.aval}"

        def names(atoms: Sequence[Atom]) -> str:
            return " ".join(map(name, atoms))

        yield f"in {names(jaxpr.constvars)}; {names(jaxpr.invars)}"
        for constant in getattr(closed, "consts", ()):
            self.has_arrays = True
            yield from self._of(constant, Role.OPERATION)
        for equation in jaxpr.eqns:
            yield f"{names(equation.outvars)} = {equation.primitive.name} {names(equation.invars)}"
            yield from self._of_operation(equation)
        yield f"out {names(jaxpr.outvars)}"

    def _of_operation(self, equation: JaxprEqn) -> Iterator[str]:
        primitive = equation.primitive
        if primitive.name in CALLS:  # a program is never differentiated, so custom rules are idle
            yield f"portable: {is_already_portable(equation)}"
            yield from self._of_jaxpr(bodies(equation)[0][0])
            return
        if raises_for_equinox(equation):  # each trace has a new such function, and none returns
            yield self._kept(Role.EFFECT, None)
            return
        if primitive not in _OF_JAX and primitive.name not in BUILT_IN:
            yield self._kept(Role.OPERATION, primitive)
        elif equation.effects and not bodies(equation):
            yield self._kept(Role.EFFECT, primitive)
        called = Role.CALLBACK if equation.outvars else Role.EFFECT
        for key, value in sorted(equation.params.items()):
            if "sharding" not in key:
                yield key
                yield from self._of(value, called if key == "callback" else Role.OPERATION)


def _is_trusted(named: Any) -> bool:
    """Whether a class or function is JAX's or jaxde's, so that its name stands for its code."""
    return str(named.__module__).partition(".")[0] in ("jax", "jaxlib", "jaxde")


def _is_record_of_jax(thing: object) -> bool:
    """JAX wraps each callback in such a one."""
    return dataclasses.is_dataclass(thing) and type(thing).__module__.startswith("jax.")


def _is_dtype(thing: Any) -> bool:
    """Of NumPy, or one such as a key's."""
    is_of_jax = _is_trusted(type(thing)) and hasattr(thing, "type") and hasattr(thing, "itemsize")
    return is_of_jax or isinstance(thing, np.dtype)


def _contents(array: Any) -> str | None:
    """An array's dtype, shape and hash. None for anything else."""
    if isinstance(array, jax.core.Tracer) or not isinstance(array, np.ndarray | jax.Array):
        return None
    dtype = array.dtype
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    if array.dtype.hasobject:
        return None
    return f"{dtype}{array.shape} {hashlib.sha256(np.asarray(array).tobytes()).hexdigest()}"


def _parts(thing: Any) -> list[Any] | None:
    """All that an object consists of, or None if that cannot be known."""
    kind = type(thing)
    if kind in (tuple, list) or (isinstance(thing, tuple) and _is_trusted(kind)):
        return list(thing)
    if kind is dict:
        return list(thing.items())
    if kind is frozenset and all(type(item) in _PLAIN for item in thing):
        return sorted(thing, key=repr)
    if isinstance(thing, type | FunctionType):
        is_named = _is_trusted(thing) and "<locals>" not in thing.__qualname__
        is_named &= "<lambda>" not in thing.__qualname__ and not hasattr(thing, "__wrapped__")
        return [thing.__module__, thing.__qualname__] if is_named else None
    if dataclasses.is_dataclass(thing) and _is_trusted(kind):
        return [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    return None


def _is_same(a: Opaque, b: Opaque) -> bool:
    """JAX has parameters and pytrees say when they are equal. A callback owes it no such care."""
    if _acts_alike(a.thing, b.thing):
        return True
    if a.role in (Role.CODE, Role.OPERATION) and type(a.thing) is type(b.thing):
        with contextlib.suppress(ValueError):  # they hold arrays
            return (a.thing == b.thing) is True
    return False


def _acts_alike(a: Any, b: Any) -> bool:
    """Whether they are the same code on the very same objects, though made anew for each trace.

    Equal data would not do: compiled code keeps the first callback, whose data may change later.
    """
    if a is b or type(a) is not type(b):
        return a is b
    if type(a) in _PLAIN:
        return repr(a) == repr(b)
    ours, theirs = _captured(a), _captured(b)
    if ours is None or theirs is None:
        return False
    return len(ours) == len(theirs) and all(map(_acts_alike, ours, theirs))


def _captured(thing: Any) -> list[Any] | None:
    """What a function holds on to, or another object that never changes."""
    if type(thing) is tuple:
        return list(thing)
    if type(thing).__name__ == "Flatten" and type(thing).__module__.startswith("equinox.internal"):
        return []  # it only notes the structure of results, which the other parameters decide
    if type(thing) is functools.partial:
        return [thing.func, thing.args, *thing.keywords.items()]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, FunctionType):
        defaults = thing.__defaults__, *(thing.__kwdefaults__ or {}).items()
        return [thing.__code__, thing.__globals__, thing.__closure__, defaults]
    is_frozen = getattr(getattr(type(thing), "__dataclass_params__", None), "frozen", False)
    return list(vars(thing).items()) if is_frozen and hasattr(thing, "__dict__") else None
