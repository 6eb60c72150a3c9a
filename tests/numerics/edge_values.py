"""Operands at the edges. Each function gives `count` of them, with one trial in each row."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

PLAIN = [0.0, -0.0, 1.0, -1.0, 2.0, -0.5, np.inf, -np.inf, np.nan]  # sums of these are exact


def _paired(parts, dtype):
    return np.array([complex(*pair) for pair in itertools.product(parts, repeat=2)], dtype)


def _edges(dtype):
    """Poles, cuts, ties in rounding, and the sizes at which a square or an exp leaves the range."""
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        info = np.iinfo(dtype)
        return np.array([0, 1, -1, 2, -7, 31, 32, 33, info.max, info.min]).astype(dtype)
    info = np.finfo(dtype)
    sizes = [0, 0.5, 1, 3, np.inf, info.max / 1.5, info.tiny * 11, np.log(info.max) + 0.25]
    if dtype.kind == "f":
        sizes += [1.5, 2, 2.5, 8, 30.3, 1 - info.epsneg, 1 + info.eps, info.eps / 4, info.max]
        sizes += [info.tiny, info.max**0.6, info.tiny**0.6, 2 / info.eps - 1]
        sizes += list(np.random.default_rng(0).lognormal(size=6))
    parts = [*sizes, *np.negative(sizes), np.nan]
    return _paired(parts, dtype) if dtype.kind == "c" else np.array([*parts, -np.nan], dtype)


def each(dtype, count):
    """Every combination of edge values. Beyond two operands, of the plain ones."""
    values = _edges(dtype) if count < 3 else _plain(dtype)
    return [grid.ravel() for grid in np.meshgrid(*[values] * count)]


def _plain(dtype):
    if dtype.kind == "c":
        return _paired(PLAIN, dtype)
    return np.array(PLAIN, dtype) if dtype.kind == "f" else _edges(dtype)


def _drawn(shape, dtype, count):
    """Arrays that each mix two plain values, so that many are finite and some are all zeros."""
    rng, values = np.random.default_rng(1), _plain(dtype)
    pairs = np.array(list(itertools.product(values, repeat=2)))
    pairs = pairs[rng.permutation(len(pairs))[:600]]
    zeros = values[values == 0]
    pairs = np.vstack([pairs, np.stack([zeros, zeros], 1)])
    picks = rng.integers(2, size=(count, len(pairs), np.prod(shape)))
    arrays = [np.take_along_axis(pairs, pick, 1).reshape(-1, *shape) for pick in picks]
    return [np.vstack([a, np.roll(a, k, 0), a[::-1] if k else a]) for k, a in enumerate(arrays)]


rows = functools.partial(_drawn, (4,))
long_rows = functools.partial(_drawn, (37,))  # beyond the longest chain, and a library's short sort


def matrices(dtype, count):
    """Positive definite matrices: as they are, diagonal, scaled, and with one edge value."""
    rng, info = np.random.default_rng(2), np.finfo(dtype)
    root = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)) * (dtype.kind == "c")
    a = root @ root.conj().T + 3 * np.eye(3)
    a = a if dtype.kind == "c" else a.real
    stack = [a, -a, a * np.eye(3), -a * np.eye(3), 0 * a, a * info.max**0.7, a * info.tiny**0.7]
    for place, value in itertools.product(np.ndindex(3, 3), [0.0, -0.0, np.inf, np.nan]):
        stack.append(a.copy())
        stack[-1][place] = value
    ties = [[1, 1, 0], [-1, 1, 1], [1, -1, 2]]
    first = np.array([*stack, ties], dtype)
    return [first, np.broadcast_to(a[::-1], first.shape).astype(dtype)][:count]


def extreme_rows(dtype, count):
    """Rows whose running sums or products are all in range, though other partial ones are not."""
    info = np.finfo(dtype)
    huge, large = info.max / 1.5, info.max**0.65
    pairs = [[1 / large, large], [-huge, huge]]
    return [np.array([[a, b, b, a] * 10 for a, b in pairs], dtype)]


class Case(NamedTuple):
    """`fun` is tried in each of `kinds`, which are NumPy's letters, if JAX takes that kind."""

    fun: Callable
    values: Callable = each
    kinds: str = "fci"

    @property
    def count(self):
        return sum(p.default is p.empty for p in inspect.signature(self.fun).parameters.values())

    def operands(self, dtype):
        return self.values(np.dtype(dtype), self.count)


def edge_shapes(values):
    """The 0-d, empty and smallest shapes that go with one of the functions above."""
    if values is matrices:
        return [(0, 0), (0, 2, 2), (1, 1)]
    return {each: [(), (0,), (1,)], rows: [(), (0, 4), (3, 0), (1, 1)]}.get(values, [])
