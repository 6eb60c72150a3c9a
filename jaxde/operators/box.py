"""The search space: the user's bounds, checked and laid out as one flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.checks import is_traced
from jaxde.numerics.hints import flush_bits
from jaxde.numerics.trees import pytree, static

_HEADROOM = 32  # a mutant with F = 2 may lie nine times as far out as a bound, before its repair


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Lower and upper bounds as two arrays, or as two pytrees of one structure.

    The objective receives, and `result.x` has, that structure.
    """

    low: Any
    high: Any


@pytree
class Space:
    low: Array
    high: Array
    integer: Any  # a mask or None; integers move in a box half a step wider, and are rounded
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, bounds: Any, dtype: Any, integrality: Any = None) -> "Space":
        box = _as_box(bounds)
        low, high, structure, shapes = _flatten(box)
        space = cls(low=low, high=high, integer=None, structure=structure, shapes=shapes)
        if not is_traced(box):
            space._check(np.dtype(dtype), named=isinstance(bounds, Box))
        if integrality is not None:
            space = space._with_integers(integrality, dtype)
        if is_traced(box):
            low, high = (flush_bits(side.astype(dtype)) for side in (space.low, space.high))
        else:
            low, high = _round_inward(space.low, space.high, dtype)
        return dataclasses.replace(space, low=low, high=high)

    @property
    def dim(self) -> int:
        return self.low.shape[-1]

    @property
    def free(self) -> Array:
        """The variables that can take more than one value."""
        if self.integer is None:
            return self.low < self.high
        return jnp.where(self.integer, self.high - self.low > 1, self.low < self.high)

    @property
    def is_sound(self) -> Array:
        """False for traced bounds that `of` would have refused, could it have seen them."""
        limit = float(np.finfo(self.low.dtype).max) / _HEADROOM
        integer = False if self.integer is None else self.integer
        holds_a_point = jnp.where(integer, self.low < self.high, self.low <= self.high)
        return (holds_a_point & (-limit <= self.low) & (self.high <= limit)).all()

    def snap(self, x: Any) -> Array:
        """The point that is evaluated for a member `x`."""
        if self.integer is None:
            return x
        whole = jnp.clip(jnp.round(x), self.low + 0.5, self.high - 0.5)
        return jnp.where(self.integer, jnp.where(whole == 0, 0, whole), x)

    def decode(self, x: Any) -> Any:
        """Flat points, on the last axis, in the user's structure."""
        if self.shapes == (x.shape[-1:],):
            return self.structure.unflatten([x])
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        return self.structure.unflatten(
            x[..., end - math.prod(shape) : end].reshape(*x.shape[:-1], *shape)
            if x.ndim > 1 or shape
            else x[end - 1]
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def encode(self, what: str, points: Any) -> Any:
        """One point, or several along a leading axis, as the rows of a matrix."""
        xp = jnp if is_traced(points) else np
        try:
            leaves = [xp.asarray(leaf, float) for leaf in self.structure.flatten_up_to(points)]
            rows = []
            for leaf, shape in zip(leaves, self.shapes, strict=True):
                if leaf.shape != shape and leaf.shape[1:] != shape:
                    raise ValueError(f"its shape is {leaf.shape}, and a point's is {shape}")
                rows.append(leaf.reshape(-1, math.prod(shape)))
            return xp.concatenate(rows, axis=1)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} does not fit the bounds: {error}") from None

    def starting_points(self, x0: Any, bounds: Any) -> Any:
        """`x0` as rows inside this space, once checked against the user's unrounded bounds."""
        if x0 is None:
            return np.zeros((0, self.dim), self.low.dtype)
        rows = self.encode("x0", x0)
        if is_traced((rows, self)):
            return jnp.clip(jnp.asarray(rows, self.low.dtype), self.low, self.high)
        low, high, _, _ = _flatten(_as_box(bounds))
        # A float32 0.2 lies above the bound 0.2, yet the user means it to be inside.
        single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(x0))
        slack = abs(rows) * np.finfo(np.float32).eps * single
        for row, j in np.argwhere(~((low - slack <= rows) & (rows <= high + slack))):
            raise ValueError(
                f"x0 is outside the bounds: variable {j} is {rows[row, j]}, "
                f"not within [{low[j]}, {high[j]}]"
            )
        return np.clip(rows.astype(self.low.dtype), self.low, self.high)

    def _check(self, dtype: np.dtype, named: bool) -> None:
        limit = float(np.finfo(dtype).max) / _HEADROOM
        faults = {
            "must be finite": ~(np.isfinite(self.low) & np.isfinite(self.high)),
            "has its low above its high": self.low > self.high,
            f"must lie within ±{limit:.2g} in {dtype}": np.maximum(-self.low, self.high) > limit,
        }
        for fault, where in faults.items():
            for j in np.flatnonzero(where):
                raise ValueError(
                    f"{self._place(j, named)} {fault}: ({self.low[j]}, {self.high[j]})"
                )

    def _place(self, j: Any, named: bool = True) -> str:
        for path, places in jax.tree.leaves_with_path(self.decode(np.arange(self.dim))):
            if named and np.any(places == j):
                index = np.argwhere(places == j)[0].tolist()
                return f"bounds{jax.tree_util.keystr(path)}{index or ''}"
        return f"bounds[{j}]"

    def _with_integers(self, integrality: Any, dtype: Any) -> "Space":
        try:
            leaves = zip(self.structure.flatten_up_to(integrality), self.shapes, strict=True)
            mask = np.concatenate([np.broadcast_to(leaf, shape).ravel() for leaf, shape in leaves])
        except (TypeError, ValueError):
            mask = np.array([None])
        if not np.isin(mask, [0, 1]).all():
            raise ValueError(
                f"integrality must be True or False for each of the {self.dim} variables, "
                f"not {integrality!r}"
            )
        mask, xp = mask.astype(bool), jnp if is_traced(self) else np
        if not mask.any():
            return self
        low = xp.where(mask, xp.ceil(self.low) - 0.5, self.low)
        high = xp.where(mask, xp.floor(self.high) + 0.5, self.high)
        if xp is np:
            limit = 2 ** int(np.finfo(dtype).nmant)
            for j in np.flatnonzero(mask & (np.maximum(-low, high) >= limit)):
                raise ValueError(f"{self._place(j)} is an integer, so must lie within ±{limit - 1}")
            for j in np.flatnonzero(mask & (low >= high)):
                raise ValueError(
                    f"{self._place(j)} holds no integer: ({self.low[j]}, {self.high[j]})"
                )
        return dataclasses.replace(self, low=low, high=high, integer=mask)


def _as_box(bounds: Any) -> Box:
    if isinstance(bounds, Box):
        return Box(*(_vector_or_tree(side) for side in (bounds.low, bounds.high)))
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
    is_array = [isinstance(item, np.ndarray | jax.Array) and item.ndim for item in _items(bounds)]
    if isinstance(bounds, tuple) and len(bounds) == 2 and all(is_array):
        raise ValueError(
            "bounds is a tuple of two arrays, which could be lows and highs or two pairs: "
            "pass jaxde.Box(low, high), or a list of (low, high) pairs"
        )
    if isinstance(bounds, jax.Array) and bounds.ndim == 2 and bounds.shape[1] == 2:
        table = bounds if is_traced(bounds) else np.asarray(bounds)
        return Box(table[:, 0], table[:, 1])
    if not is_array:
        raise ValueError(f"bounds must hold one (low, high) pair per variable, not {bounds!r}")
    for j, pair in enumerate(bounds):
        if len(_items(pair)) != 2 or not all(map(_is_real, _items(pair))):
            raise ValueError(f"bounds[{j}] must be a (low, high) pair of numbers, not {pair!r}")
    return Box(*(_vector_or_tree([pair[side] for pair in bounds]) for side in (0, 1)))


def _items(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray | jax.Array):
        return list(value) if value.ndim else []
    return list(value) if isinstance(value, list | tuple) else []


def _is_real(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, int | float)


def _vector_or_tree(side: Any) -> Any:
    if type(side) in (list, tuple) and all(item is None or _is_real(item) for item in side):
        return (jnp if is_traced(side) else np).asarray(side, float)
    return side


def _flatten(box: Box) -> tuple[Any, Any, Any, tuple[tuple[int, ...], ...]]:
    xp = jnp if is_traced(box) else np
    structure: Any
    lows, structure = jax.tree.flatten(box.low, is_leaf=lambda leaf: leaf is None)
    try:
        pairs = [
            xp.broadcast_arrays(xp.asarray(low, float), xp.asarray(high, float))
            for low, high in zip(lows, structure.flatten_up_to(box.high), strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds: low and high must be numbers of one shape: {error}") from None
    if not sum(low.size for low, _ in pairs):
        raise ValueError("bounds is empty: there must be at least one variable")
    low, high = (xp.concatenate([pair[side].ravel() for pair in pairs]) for side in (0, 1))
    return low, high, structure, tuple(pair[0].shape for pair in pairs)


def round_down(value: Any, dtype: Any) -> Any:
    """The largest number of `dtype`, subnormals apart, that does not exceed `value`."""
    with np.errstate(over="ignore"):
        near, tiny = np.asarray(value).astype(dtype), np.finfo(dtype).tiny
    near = np.where(near > value, np.nextafter(near, near.dtype.type(-np.inf)), near)
    return np.where(abs(near) <= tiny, np.where(near < 0, -2 * tiny, 0), near).astype(dtype)


def _round_inward(low: Any, high: Any, dtype: Any) -> tuple[Any, Any]:
    inner_low, inner_high = 0 - round_down(-low, dtype), round_down(high, dtype)
    between = inner_low > inner_high  # no number of this dtype lies inside: take the nearest
    nearest = low.astype(dtype)
    return np.where(between, nearest, inner_low), np.where(between, nearest, inner_high)
