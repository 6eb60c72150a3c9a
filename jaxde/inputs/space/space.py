"""The search space: the user's bounds, checked and laid out as one flat vector."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde.aliases import AnyArray, PyTree, Shape
from jaxde.checks import is_traced
from jaxde.inputs.space import logarithms
from jaxde.inputs.space.bounds import (
    Box,
    as_box,
    flatten_box,
    named_integrality,
    round_inward,
    with_fixed,
)
from jaxde.numerics.hints import flush_bits
from jaxde.numerics.order import Order, in_order, order_of
from jaxde.numerics.program import portable
from jaxde.numerics.trees import pytree, static

_HEADROOM = 32  # a mutant with F = 2 may lie nine times as far out as a bound, before its repair
# How near a bound a search ends if the minimum lies on it, relative to the bound or else to 1.
_LANDING, _EXTENT = 1e-15, {"float64": 1e-6, "float32": 1e-5}
_FIXED_POINTS = 16
_GOLDEN = 0.6180339887498949  # its multiples spread evenly


def _largest_bound(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).max) / _HEADROOM


@pytree
class Space:
    """The box that an algorithm searches, as flat vectors. A hook finds it in `state.space`.

    Members are always flat vectors of floats, whatever structure the user's bounds have. An integer
    variable moves in a box that is half a step wider on each side, and is rounded for evaluation.

    Attributes:
        low: the D lower bounds.
        high: the D upper bounds. A fixed variable has the same as in `low`.
        integer: a flag for each variable, or None if there are no integers.
        logs: None, unless the bounds have a `Log`. Members, `low` and `high` then hold the
            logarithm of such a variable to base 2, which `decode` undoes.

    Example:
        >>> space = jaxde.operators.Space.of([(0, 4), (1, 1)], "float32")
        >>> space.dim, space.widths.tolist(), space.free.tolist()
        (2, [4.0, 1.0], [True, False])
    """

    low: Array
    high: Array
    integer: Array | None
    logs: logarithms.Ranges | None = None
    structure: Any = static()
    shapes: tuple[Shape, ...] = static()
    order: Order = static(())

    @classmethod
    def of(cls, bounds: PyTree, dtype: DTypeLike, integrality: PyTree = None) -> "Space":
        """The space of `bounds` and `integrality`, which are as `minimize` takes them."""
        box = as_box(bounds)
        low, high, structure, shapes = flatten_box(box)
        space = cls(low=low, high=high, integer=None, structure=structure, shapes=shapes)
        space = dataclasses.replace(space, order=order_of(box.low))
        if not is_traced(box):
            space._check(np.dtype(dtype), named=isinstance(bounds, Box | Mapping))
        if integrality is not None:
            space = space._with_integers(named_integrality(integrality, bounds), dtype)
        if is_traced(box):
            low, high = (flush_bits(side.astype(dtype)) for side in (space.low, space.high))
        else:
            low, high = round_inward(space.low, space.high, dtype)
        space = dataclasses.replace(space, low=low, high=high)
        return space._with_logs(bounds) if logarithms.has_logs(bounds) else space

    @property
    def dim(self) -> int:
        """D, the number of variables."""
        return self.low.shape[-1]

    @property
    def widths(self) -> Array:
        """high - low, but 1 for a fixed variable, so that one can divide by it."""
        return jnp.where(self.high > self.low, self.high - self.low, 1)

    @property
    def free(self) -> Array:
        """The variables that can take more than one value."""
        if self.integer is None:
            return self.low < self.high
        return jnp.where(self.integer, self.high - self.low > 1, self.low < self.high)

    @property
    def held(self) -> Array:
        """The variables that a descent cannot move: the fixed ones and the integers."""
        return (self.low == self.high) | (False if self.integer is None else self.integer)

    @property
    def is_sound(self) -> Array:
        """False for traced bounds that `of` would have refused, had it known their values."""
        limit = _largest_bound(self.low.dtype)
        integer = False if self.integer is None else self.integer
        holds_a_point = jnp.where(integer, self.low < self.high, self.low <= self.high)
        return (holds_a_point & (-limit <= self.low) & (self.high <= limit)).all()

    def on_bound(self, x: AnyArray, is_exact: bool) -> AnyArray:
        """The variables that are not fixed, and lie on a bound.

        A descent lands there, but for rounding. Otherwise the search `is_exact` only to a
        population's extent.
        """
        xp = np if isinstance(x, np.ndarray) and not is_traced(self) else jnp
        is_integer = False if self.integer is None else self.integer
        widths, eps = self.high - self.low, float(np.finfo(x.dtype).eps)
        share = _LANDING if is_exact else _EXTENT[x.dtype.name]

        def is_near(bound: Array) -> AnyArray:
            reach = share * xp.minimum(widths, xp.maximum(abs(bound), 1))
            reach = xp.maximum(reach, xp.minimum(2 * eps * abs(bound), widths / 4))
            return abs(x - bound) <= xp.where(is_integer, 0.5, reach)

        return (is_near(self.low) | is_near(self.high)) & (widths > xp.where(is_integer, 1, 0))

    def fixed_points(self) -> Any:
        """Rows that are spread over the box. They never change, since checkpoints store values."""
        xp: Any = jnp if is_traced(self) else np
        low, high = xp.asarray(self.low), xp.asarray(self.high)
        unit = np.arange(1, _FIXED_POINTS * self.dim + 1).reshape(_FIXED_POINTS, -1) * _GOLDEN % 1
        unit = unit if xp is np else unit.astype(low.dtype)
        x = xp.clip((low + unit * (high - low)).astype(low.dtype), low, high)
        if self.integer is None:
            return x
        return xp.where(self.integer, xp.clip(xp.round(x), low + 0.5, high - 0.5) + 0, x)

    def snap(self, x: AnyArray) -> Array:
        """The point that is evaluated for a member `x`: its integer variables are rounded."""
        if self.integer is None:
            return cast(Array, x)
        whole = jnp.clip(jnp.round(x), self.low + 0.5, self.high - 0.5)
        return jnp.where(self.integer, jnp.where(whole == 0, 0, whole), x)

    def in_users_units(self, x: AnyArray) -> AnyArray:
        """Flat points, on the last axis, with each `Log` undone."""
        if self.logs is None:
            return x
        is_numpy = isinstance(x, np.ndarray) and not is_traced(self)
        undo = functools.partial(logarithms.decoded, xp=np if is_numpy else jnp)
        own = x.astype(self.low.dtype), self.low, self.high, self.logs
        return (undo if is_numpy else portable(undo))(*own).astype(x.dtype)

    def decode(self, x: AnyArray) -> PyTree:
        """Flat points, on the last axis, in the user's structure and units."""
        return self.unflatten(self.in_users_units(x))

    def unflatten(self, x: AnyArray) -> PyTree:
        """Anything with an entry for each variable, on the last axis, in the user's structure."""
        return in_order(self._in_structure(x), self.order)

    def _in_structure(self, x: AnyArray) -> PyTree:
        if self.shapes == (x.shape[-1:],):
            return self.structure.unflatten([x])
        if x.ndim == 1 and not any(self.shapes) and isinstance(x, np.ndarray):
            return self.structure.unflatten(x)  # named numbers, at each call on the host
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        return self.structure.unflatten(
            x[..., end - math.prod(shape) : end].reshape(*x.shape[:-1], *shape)
            if x.ndim > 1 or shape
            else x[end - 1]
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def encode(self, what: str, points: PyTree) -> AnyArray:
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

    def starting_points(self, x0: PyTree, bounds: PyTree) -> AnyArray:
        """`x0` as rows inside this space, once checked against the user's unrounded bounds."""
        if x0 is None:
            return np.zeros((0, self.dim), self.low.dtype)
        rows: Any = self.encode("x0", with_fixed(x0, bounds))
        if is_traced((rows, self)):
            return jnp.clip(self._encoded(jnp.asarray(rows, self.low.dtype)), self.low, self.high)
        low, high, _, _ = flatten_box(as_box(bounds))
        return self.inside("x0", rows, x0, low, high)

    def inside(self, what: str, rows: Any, given: PyTree, low: Any, high: Any) -> np.ndarray:
        """Checks `given`, encoded as `rows`, against unrounded bounds, and rounds it inward."""
        rows, low, high = np.broadcast_arrays(rows, low, high)
        # A float32 0.2 lies above the bound 0.2, yet the user means it to be inside.
        single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(given))
        slack = abs(rows) * np.finfo(np.float32).eps * single
        if (is_outside := ~((low - slack <= rows) & (rows <= high + slack))).any():
            at = tuple(np.argwhere(is_outside)[0])
            is_flat, run = (
                self.shapes == ((self.dim,),),
                f" in run {at[0]}" if rows.ndim > 2 else "",
            )
            name = at[-1] if is_flat else self._place(at[-1]).removeprefix("bounds")
            raise ValueError(
                f"{what} is outside the bounds{run}: variable {name} is {rows[at]}, "
                f"not within [{low[at]}, {high[at]}]"
            )
        rows = self._encoded(rows.astype(self.low.dtype))
        return np.clip(rows, self.low[..., None, :], self.high[..., None, :])

    def _encoded(self, x: Any) -> Any:
        if self.logs is None:
            return x
        if is_traced((x, self)):
            return portable(functools.partial(logarithms.encoded, xp=jnp))(x, self.logs)
        return logarithms.encoded(x, self.logs, np)

    def _with_logs(self, bounds: PyTree) -> "Space":
        xp = jnp if is_traced(self) else np
        is_log = xp.isnan(flatten_box(as_box(logarithms.blanked(bounds)))[0])
        least = _HEADROOM * float(np.finfo(self.low.dtype).tiny)
        is_positive = self.low >= least
        faults = {
            f"is a Log, so its low must be positive: at least {least:.2g} in {self.low.dtype}": (
                ~is_positive
            ),
            "is an integer, and so cannot be a Log": False
            if self.integer is None
            else self.integer,
        }
        for fault, where in reversed(faults.items()) if xp is np else ():
            if np.any(is_bad := is_log & where):
                j = int(np.argmax(is_bad))
                raise ValueError(f"{self._place(j, isinstance(bounds, Mapping))} {fault}")
        ranges = logarithms.Ranges(*(xp.where(is_log, side, 0) for side in (self.low, self.high)))
        space = dataclasses.replace(self, logs=ranges)
        low = xp.where(is_log & ~is_positive, np.nan, space._encoded(self.low))
        return dataclasses.replace(space, low=low, high=space._encoded(self.high))

    def _check(self, dtype: np.dtype, named: bool) -> None:
        limit = _largest_bound(dtype)
        faults = {
            "must be finite": ~(np.isfinite(self.low) & np.isfinite(self.high)),
            "has its low above its high": self.low > self.high,
            f"must lie within ±{limit:.2g} in {dtype}": np.maximum(-self.low, self.high) > limit,
        }
        for fault, where in faults.items():
            if np.any(where):
                j = int(np.argmax(where))
                raise ValueError(
                    f"{self._place(j, named)} {fault}: ({self.low[j]}, {self.high[j]})"
                )

    def _place(self, j: int | np.integer, named: bool = True) -> str:
        for path, places in jax.tree.leaves_with_path(self.unflatten(np.arange(self.dim))):
            if named and np.any(places == j):
                index = np.argwhere(places == j)[0].tolist()
                return f"bounds{jax.tree_util.keystr(path)}{index or ''}"
        return f"bounds[{j}]"

    def _with_integers(self, integrality: PyTree, dtype: DTypeLike) -> "Space":
        mask: Any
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
            if np.any(is_bad := mask & (np.maximum(-low, high) >= limit)):
                j = int(np.argmax(is_bad))
                raise ValueError(f"{self._place(j)} is an integer, so must lie within ±{limit - 1}")
            if np.any(is_bad := mask & (low >= high)):
                j = int(np.argmax(is_bad))
                raise ValueError(
                    f"{self._place(j)} holds no integer: ({self.low[j]}, {self.high[j]})"
                )
        return dataclasses.replace(self, low=low, high=high, integer=mask)
