"""A hash of the arguments of a host objective, which may be any Python objects."""

import dataclasses
import datetime
import enum
import hashlib
import numbers
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxde.store.identity.arrays import bytes_of

# Their printed forms are whole.
_PLAIN = (
    *(str, bytes, numbers.Number, type(None), range, slice, enum.Enum, PurePath),
    *(datetime.date, datetime.time, datetime.timedelta),
)


class Data:
    """Arrays with their masks, tables by their columns, containers, dataclasses and plain values.

    Any other object, such as a simulator, counts by its class, since it may hold clocks and caches.
    """

    def __init__(self, root: object) -> None:
        self._open: list[int] = []
        total = hashlib.sha256()
        for piece in self._pieces(root):
            total.update(f"{len(piece)},".encode() + piece)
        self.digest = total.hexdigest()

    def _pieces(self, thing: Any) -> Iterator[bytes]:
        if _is_plain_array(thing):
            yield bytes_of(thing)
        elif isinstance(thing, _PLAIN):
            yield repr(thing).encode()
        elif id(thing) in self._open:
            yield b"itself"
        elif (parts := _parts(thing)) is None:
            yield type(thing).__name__.encode()
        else:
            self._open.append(id(thing))
            yield f"{len(parts)} parts".encode()
            for part in parts:
                yield from self._pieces(part)
            self._open.pop()


def _is_plain_array(thing: Any) -> bool:
    is_array = isinstance(thing, np.ndarray | np.generic | jax.Array)
    return is_array and not np.ma.isMaskedArray(thing) and not getattr(thing.dtype, "hasobject", 0)


def _parts(thing: Any) -> list[Any] | None:
    if isinstance(thing, tuple | list):
        return list(thing)
    if isinstance(thing, Mapping):
        is_ordered = type(thing) is not dict
        return list(thing.items()) if is_ordered else sorted(thing.items(), key=_by_key)
    if isinstance(thing, set | frozenset):
        return sorted(Data(item).digest for item in thing)
    if np.ma.isMaskedArray(thing):
        return [np.ma.getmaskarray(thing), thing.filled()]
    if isinstance(thing, np.ndarray | np.generic):
        return [thing.shape, thing.ravel().tolist()]
    if hasattr(thing, "iloc"):  # pandas, where two columns may have one name
        return [thing.index, *(thing.items() if thing.ndim > 1 else [thing.name, thing.to_numpy()])]
    if hasattr(thing, "to_numpy") and hasattr(thing, "columns"):
        return [(name, thing[name]) for name in thing.columns]
    if hasattr(thing, "tocoo"):
        sparse = thing.tocoo()
        return [sparse.shape, sparse.row, sparse.col, sparse.data]
    if isinstance(thing, SimpleNamespace):
        return [vars(thing)]
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return [
            (field.name, getattr(thing, field.name, None)) for field in dataclasses.fields(thing)
        ]
    if not jax.tree_util.all_leaves([thing]):
        return jax.tree.leaves(thing, lambda node: node is not thing)
    return [np.asarray(thing)] if hasattr(type(thing), "__array__") else None


def _by_key(item: tuple[object, object]) -> str:
    return Data(item[0]).digest
