"""The forms in which users give bounds, and their rounding to a precision."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxde.aliases import AnyArray, PyTree, Shape
from jaxde.checks import is_traced
from jaxde.inputs.space.logarithms import Log, has_logs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Lower and upper bounds as two arrays, or as two pytrees of one structure.

    The objective receives its point in that structure, and `result.x` has it too. A `None` on both
    sides is part of the structure, as after `equinox.partition`.

    Attributes:
        low: the lower bounds. A leaf may be a number or an array of any shape.
        high: the upper bounds. Each leaf broadcasts against the one in `low`.

    Example:
        >>> box = jaxde.Box({"rate": 0, "weights": np.zeros(2)}, {"rate": 5, "weights": 1})
        >>> loss = lambda p: (p["rate"] - 2) ** 2 + jnp.sum((p["weights"] - 0.5) ** 2)
        >>> jaxde.minimize(loss, box, algorithm="der").x["weights"].round(2)
        array([0.5, 0.5])
    """

    low: PyTree
    high: PyTree


def is_by_run(bounds: PyTree) -> bool:
    """Whether it is an array of shape (runs, D, 2), or lists that begin like one."""
    if isinstance(bounds, np.ndarray | jax.Array):
        return bounds.ndim == 3
    boxes = _items(bounds)
    if isinstance(bounds, tuple) and len(boxes) == 2 and hasattr(boxes[0], "shape"):
        return False  # these may be lows and highs
    pairs = _items(boxes[0]) if boxes else []
    return bool(pairs) and len(_items(pairs[0])) == 2


def as_box(bounds: PyTree) -> Box:
    """A `Log` counts as the pair of its bounds."""
    if isinstance(bounds, Log):
        raise ValueError(f"bounds must hold one entry per variable, as in [{bounds}]")
    if isinstance(bounds, Box):
        if has_logs(bounds):
            raise ValueError(
                "a Log takes the place of a pair, in a list or a dict and not in a Box"
            )
        return Box(*(_vector_or_tree(side) for side in (bounds.low, bounds.high)))
    if isinstance(bounds, Mapping):
        boxes = {name: _named(name, given) for name, given in bounds.items()}
        return Box(
            *({name: getattr(box, side) for name, box in boxes.items()} for side in ("low", "high"))
        )
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
    require_pairs(bounds)
    if isinstance(bounds, np.ndarray) and bounds.shape[1:] == (2,) and bounds.dtype.kind in "iuf":
        return Box(bounds[:, 0].astype(float), bounds[:, 1].astype(float))
    is_array = [isinstance(item, np.ndarray | jax.Array) and item.ndim for item in _items(bounds)]
    if isinstance(bounds, tuple) and len(bounds) == 2 and all(is_array):
        raise ValueError(
            "bounds is a tuple of two arrays, which could be lows and highs or two pairs: "
            "pass jaxde.Box(low, high), or a list of (low, high) pairs"
        )
    if isinstance(bounds, jax.Array) and bounds.ndim == 2 and bounds.shape[1] == 2:
        table = bounds if is_traced(bounds) else np.asarray(bounds)
        return Box(table[:, 0], table[:, 1])
    if is_by_run(bounds):
        raise ValueError(
            "bounds must hold one (low, high) pair per variable. Only minimize takes a box for "
            "each run, as an array of shape (runs, D, 2)"
        )
    if not is_array:
        raise ValueError(f"bounds must hold one (low, high) pair per variable, not {bounds!r}")
    for j, pair in enumerate(bounds):
        if len(_sides(pair)) != 2 or not all(map(_is_real, _sides(pair))):
            hint = ". For lows and highs, pass jaxde.Box(low, high)" if len(bounds) == 2 else ""
            raise ValueError(
                f"bounds[{j}] must be a (low, high) pair of numbers, not {pair!r}{hint}"
            )
    return Box(*(_vector_or_tree(list(side)) for side in zip(*map(_sides, bounds), strict=True)))


def _sides(pair: object) -> list[Any]:
    return [pair.low, pair.high] if isinstance(pair, Log) else _items(pair)


def _named(name: object, given: Any) -> Box:
    """The bounds of one name: a pair of numbers or of arrays, a fixed number, or any others."""
    if isinstance(given, Log):
        return Box(*map(_vector_or_tree, _sides(given)))
    if _is_real(given):
        return Box(given, given)
    sides = _items(given)
    has_array = any(isinstance(side, list | np.ndarray | jax.Array) for side in sides)
    if isinstance(given, tuple) and [isinstance(s, list) and len(s) for s in sides] == [2, 2]:
        raise ValueError(
            f"bounds[{name!r}] could be lows and highs or two pairs: pass jaxde.Box(low, high), "
            "or a list of (low, high) pairs"
        )
    if len(sides) == 2 and (all(map(_is_real, sides)) or (has_array and isinstance(given, tuple))):
        return Box(*map(_vector_or_tree, sides))
    try:
        return as_box(given)
    except ValueError:
        raise ValueError(
            f"bounds[{name!r}] must be a (low, high) pair of numbers or of arrays, a list of "
            f"pairs, or one number to fix it at, not {given!r}"
        ) from None


def with_fixed(points: PyTree, bounds: PyTree) -> PyTree:
    """For named bounds: a start may leave out the variables that a plain number fixes."""
    if not (isinstance(bounds, Mapping) and isinstance(points, Mapping)):
        return points
    lacking = {name: b for name, b in bounds.items() if name not in points and _is_real(b)}
    if not lacking or not (known := [name for name in points if name in bounds]):
        return points
    given = np.shape(jax.tree.leaves(_vector_or_tree(points[known[0]]))[0])
    own = flatten_box(_named(known[0], bounds[known[0]]))[3][0]
    lead = given[: len(given) - len(own)]
    return {**points, **{name: b * np.ones(lead) for name, b in lacking.items()}}


def named_integrality(integrality: PyTree, bounds: PyTree) -> PyTree:
    """For named bounds: a flag for every name, from a dict or a list of only some of them."""
    if not isinstance(bounds, Mapping):
        return integrality
    if isinstance(integrality, str):
        integrality = [integrality]
    if isinstance(integrality, list | tuple | set) and all(isinstance(n, str) for n in integrality):
        integrality = dict.fromkeys(integrality, True)
    if isinstance(integrality, bool | np.bool_):
        integrality = dict.fromkeys(bounds, integrality)
    if not isinstance(integrality, Mapping):
        raise ValueError(
            "with named bounds, integrality must name the integers, as in "
            f"{{{next(iter(bounds))!r}: True}}, not {integrality!r}"
        )
    if unknown := integrality.keys() - bounds.keys():
        name = unknown.pop()
        raise ValueError(f"integrality names {name!r}, which is not among {list(bounds)}")
    return {n: named_integrality(integrality.get(n, False), bounds[n]) for n in bounds}


def require_pairs(bounds: PyTree, is_for_a_fit: bool = False) -> None:
    """Refuses two pairs that may well be `curve_fit`'s lows and highs, which look alike."""
    if not (isinstance(bounds, list | tuple) or getattr(bounds, "shape", ()) == (2, 2)):
        return
    rows = [_items(row) for row in _items(bounds)]
    numbers = [number for row in rows for number in row]
    if list(map(len, rows)) != [2, 2] or is_traced(numbers) or not all(map(_is_real, numbers)):
        return
    lows, highs = np.array(rows, float)
    fixed = sum(row[0] == row[1] for row in (lows, highs))
    are_tuples = all(isinstance(row, tuple) for row in _items(bounds))
    if isinstance(bounds, tuple):
        is_doubtful = is_for_a_fit or not are_tuples or fixed > 0
    else:
        is_doubtful = not are_tuples and fixed >= (1 if is_for_a_fit else 2)
    if is_doubtful and (lows < highs).all():
        raise ValueError(
            "bounds could be the lows and the highs, as curve_fit takes them, or two pairs: pass "
            "jaxde.Box(low, high), or a list of (low, high) tuples with one for each variable"
        )


def _items(value: object) -> list[Any]:
    if isinstance(value, np.ndarray | jax.Array):
        return list(value) if value.ndim else []
    return list(value) if isinstance(value, list | tuple) else []


def _is_real(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, int | float)


def _vector_or_tree(side: PyTree) -> PyTree:
    if type(side) in (list, tuple) and all(item is None or _is_real(item) for item in side):
        return (jnp if is_traced(side) else np).asarray(side, float)
    return side


def _nan_if_missing(low: object, high: object) -> object:
    return np.nan if low is None and high is not None else low


def flatten_box(box: Box) -> tuple[Any, Any, Any, tuple[Shape, ...]]:
    """The lows and the highs as two vectors, their structure, and the shape of each leaf."""
    xp = jnp if is_traced(box) else np
    structure: Any
    try:
        # None on both sides is structure. On one side it is a missing bound, which becomes NaN.
        low = jax.tree.map(_nan_if_missing, box.low, box.high, is_leaf=lambda leaf: leaf is None)
        lows, structure = jax.tree.flatten(low)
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


def round_down(value: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """The largest number of `dtype`, subnormals apart, that does not exceed `value`."""
    with np.errstate(over="ignore"):
        near, tiny = np.asarray(value).astype(dtype), np.finfo(dtype).tiny
    near = np.where(near > value, np.nextafter(near, near.dtype.type(-np.inf)), near)
    return np.where(abs(near) <= tiny, np.where(near < 0, -2 * tiny, 0), near).astype(dtype)


def round_inward(low: AnyArray, high: AnyArray, dtype: DTypeLike) -> tuple[Any, Any]:
    """The widest box of `dtype` that lies inside the given one."""
    inner_low, inner_high = 0 - round_down(-low, dtype), round_down(high, dtype)
    between = inner_low > inner_high  # no number of this dtype lies inside: take the nearest
    nearest = low.astype(dtype)
    return np.where(between, nearest, inner_low), np.where(between, nearest, inner_high)
