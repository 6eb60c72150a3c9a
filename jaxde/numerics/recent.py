"""A table that keeps what was used last, for work whose key is not its arguments."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


def recall(table: OrderedDict[K, V], key: K, make: Callable[[], V], most: int) -> V:
    """The entry for `key`, which is made if need be. Beyond `most`, the longest unused one goes."""
    if (found := table.get(key)) is None:
        found = table[key] = make()
    table.move_to_end(key)
    while len(table) > most:
        table.popitem(last=False)
    return found
