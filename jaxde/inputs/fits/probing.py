"""What a model does with its `xdata`: which columns it reads, and whether its rows interact.

That matters only where `xdata` has gaps, or data sets differ in length. The model is then tried at
a few fixed points, which count in no `nfev`.
"""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxde.aliases import PyTree
from jaxde.inputs.fits import data as sets
from jaxde.inputs.fits.data import Data, Sets, Unread
from jaxde.inputs.fits.misfit import HostModel, filled_rows
from jaxde.inputs.objectives import arguments, copies, frozen_noise, integers, python_code
from jaxde.inputs.objectives.host import Host, unmasked
from jaxde.inputs.space.space import Space
from jaxde.numerics.jaxprs import bodies, equations
from jaxde.numerics.order import Named, in_order, mapped, order_of
from jaxde.numerics.program import evaluated, lift

_ROUNDINGS = 1000  # by which a model's values may differ between two shapes of its data
_POINTS_ON_THE_HOST = 4
MOST_LENGTHS = 32  # each adds a copy of the model to every kernel, and to every step
_ACROSS_ROWS = re.compile(
    "cum|sort|rev|fft|window|conv_|scatter|dynamic_|pad|solve|top_k|callback|ffi|random_|cholesky"
)


@dataclasses.dataclass
class Trial:
    """Tries a model on the `xdata` of one run."""

    model: Callable[..., Any]
    space: Space
    points: np.ndarray
    extras: Callable[[int], Sequence[PyTree]]  # a run's further arguments

    def curves(self, xdata: PyTree, run: int) -> np.ndarray | None:
        """By point and observation. None if the model fails."""
        rows = _count_rows(xdata)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            if isinstance(self.model, Host):
                found = self._on_the_host(self.model, xdata, run)
            else:
                found = self._in_jax(evaluated, xdata, run)
            columns = [np.moveaxis(np.asarray(leaf), 0, -1) for leaf in jax.tree.leaves(found)]
            columns = [np.broadcast_to(c, (rows, *c.shape[c.ndim > 1 :])) for c in columns]
            by_point = (np.moveaxis(c, -1, 0).reshape(c.shape[-1], rows, -1) for c in columns)
            return np.concatenate(list(by_point), -1) * 1.0
        return None

    def _on_the_host(self, model: Host, xdata: PyTree, run: int) -> PyTree:
        given = [copies.sealed(each) for each in (xdata, *self.extras(run))]
        points, fun = self.points[:_POINTS_ON_THE_HOST].astype(float), HostModel(model.fun)

        def at(x: np.ndarray) -> PyTree:
            found = copies.call(fun, [self.space.decode(x.copy()), *given])
            return jax.tree.map(lambda a: np.array(unmasked(a)), found, is_leaf=_is_list)

        if model.vectorized:
            return at(points)
        return jax.tree.map(lambda *each: np.stack(each), *map(at, points))

    def _in_jax(self, how: Callable[..., Any], xdata: PyTree, run: int) -> Any:
        """In the first form that the model takes, as in `minimize`."""
        forms = list(itertools.product((self.space.low.dtype, np.dtype("float32")), (Named, dict)))
        with python_code.as_it_is_now(python_code.glance(self.model)):
            for form in forms[:-1]:
                with contextlib.suppress(TypeError, ValueError):
                    return self._in_form(how, (xdata, *self.extras(run)), *form)
            return self._in_form(how, (xdata, *self.extras(run)), *forms[-1])

    def _in_form(self, how: Callable[..., Any], data: PyTree, dtype: np.dtype, kind: type) -> Any:
        data = arguments.for_jax("args", data, dtype)
        places = [k for k, leaf in enumerate(jax.tree.leaves(data)) if integers.is_whole(leaf)]

        def curves(floats: frozenset[int], points: jax.Array, data: PyTree) -> PyTree:
            numbers = itertools.count()
            data = mapped(lambda a: a.astype(dtype) if next(numbers) in floats else a, data)

            def at(x: jax.Array) -> PyTree:
                given = self.space.unflatten(x), *arguments.opened(data)
                return self.model(*in_order(given, order_of(given), kind))

            return jax.vmap(at)(points)

        def attempt(floats: frozenset[int]) -> Any:
            points = self.space.in_users_units(self.points).astype(dtype)
            return how(functools.partial(curves, floats), points, data)

        with jax.enable_x64(dtype == np.float64):
            return integers.as_many_as_possible(attempt, places)[1]

    def is_by_row(self, xdata: PyTree, run: int) -> bool:
        """Whether its trace proves that a JAX model takes each row by itself."""
        traces = []
        rows = _count_rows(xdata)
        with contextlib.suppress(Exception):
            for more in (0, 1):
                longer = sets.rows_of(xdata, np.arange(rows + more) % rows)
                traces.append(self._in_jax(lift, longer, run)[0])
            return frozen_noise.are_alike(*traces) and _keeps_rows_apart(*traces)
        return False


def _count_rows(xdata: PyTree) -> int:
    return max((len(a) for a in jax.tree.leaves(sets.as_arrays(xdata)) if a.ndim), default=1)


def _is_list(node: object) -> bool:
    return isinstance(node, list)


def _keeps_rows_apart(short: ClosedJaxpr, long: ClosedJaxpr) -> bool:
    """The `long` trace has one more row, so the axes that have grown are those of the rows."""
    for ours, theirs in zip(equations(short, True), equations(long, True), strict=True):
        name = ours.primitive.name
        inputs, outputs = (
            [np.subtract(_shape(b), _shape(a)).tolist() for a, b in zip(*pair, strict=True)]
            for pair in ((ours.invars, theirs.invars), (ours.outvars, theirs.outvars))
        )
        if ours.params.get("length") != theirs.params.get("length"):
            return False
        if bodies(ours) or not any(map(any, inputs)):
            continue
        sizes = {
            _shape(v)[g.index(1)]
            for v, g in zip(ours.invars + ours.outvars, inputs + outputs, strict=True)
            if 1 in g
        }
        picks_rows = name == "gather" and any(inputs[0])
        if (
            picks_rows
            or _ACROSS_ROWS.search(name)
            or len(sizes) > 1
            or any(sum(g) != 1 for g in outputs)
        ):
            return False
    return True


def _shape(variable: Any) -> tuple[int, ...]:
    return tuple(getattr(variable.aval, "shape", ()))


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    share = _ROUNDINGS * float(np.finfo(a.dtype).eps)
    size = np.where(np.isfinite(a), abs(a), 0).max((1, 2), keepdims=True)
    return a.shape == b.shape and bool(np.isclose(b, a, 0, share * size, equal_nan=True).all())


def settled(trial: Trial, data: Data) -> tuple[Data, tuple[int, ...]]:
    """The data without the gaps that do not count, and any lengths that must not be padded."""
    x, y, sigma = data[:3]
    assert x is not None and y.lengths is not None
    holes = [sets.by_column(sets.gaps(leaf)).any((0, 1)) for leaf in jax.tree.leaves(x.tree)]
    suspects = [(k, int(column)) for k, own in enumerate(holes) for column in np.flatnonzero(own)]
    if suspects and sum(map(np.size, holes)) > 1:
        data = Data.of(x, y, sigma, _unread_columns(trial, x, suspects))
    _require_harmless_gaps(trial, data)
    if isinstance(trial.model, Host) or not _feels_padding(trial, data):
        return data, ()
    lengths = tuple(np.unique(y.lengths[y.lengths > 0]).tolist())
    if len(lengths) > MOST_LENGTHS:
        raise ValueError(
            f"the model's rows depend on each other, as through a mean, so it must be compiled for "
            f"each length of a data set. {x.name} has {len(lengths)} lengths, and the limit is "
            f"{MOST_LENGTHS}: compute such terms beforehand, as more columns of {x.name}; or use "
            "jaxde.host(model)"
        )
    return data, lengths


def _unread_columns(trial: Trial, x: Sets, suspects: Unread) -> Unread:
    """Those that the model gives the same curves for, whatever they hold."""
    holes = [sets.by_column(sets.gaps(leaf)).any(1) for leaf in jax.tree.leaves(x.tree)]
    run = int(np.argmax(sum(each.sum(1) for each in holes)))

    def curves(which: frozenset[int], filler: float) -> np.ndarray | None:
        def changed(k: int, leaf: np.ndarray) -> np.ndarray | None:
            if not (own := [(n, column) for n, (j, column) in enumerate(suspects) if j == k]):
                return None
            table = sets.by_column(np.array(leaf)[None])[0]
            for n, column in own:
                values, is_gap = table[:, column], sets.gaps(table[:, column])
                if n in which:
                    values[:] = filler if leaf.dtype.kind in "fc" else "NaT"
                elif not is_gap.all():
                    values[is_gap] = values[~is_gap][0]
                elif leaf.dtype.kind in "fc":
                    values[:] = 1
            return table.reshape(leaf.shape)

        return trial.curves(sets.with_columns(x.as_given(run), changed), run)

    usual = curves(frozenset(), 0)
    if usual is None or not np.isfinite(usual).any():
        return ()

    def require_no_effect(which: frozenset[int]) -> None:
        for filler in (np.nan, np.inf, -np.inf) if which else ():
            found = curves(which, filler)
            if found is None or not np.array_equal(found, usual, equal_nan=True):
                raise LookupError

    return [
        suspects[n]
        for n in integers.as_many_as_possible(require_no_effect, range(len(suspects)))[0]
    ]


def _require_harmless_gaps(trial: Trial, data: Data) -> None:
    """Refuses a gap in `xdata` if the other rows depend on what stands in for it."""
    assert data.x is not None and data.y.lengths is not None
    lengths, counts = np.broadcast_arrays(data.y.lengths, data.has_x.sum(1))
    if not (is_holed := (0 < counts) & (counts < lengths)).any():
        return
    run = int(np.argmax(counts * is_holed))
    has_x = data.has_x[min(run, len(data.has_x) - 1), : lengths[run]]
    given, kept = data.x.as_given(run * data.x.by_run), np.flatnonzero(has_x)
    filled = _renumbered(sets.rows_of(given, filled_rows(has_x[None])[0]))
    if not isinstance(trial.model, Host) and trial.is_by_row(filled, run):
        return
    # A model with further data for each observation fails without the row, so it gets other rows.
    others = [kept, *(np.where(has_x, np.arange(len(has_x)), row) for row in kept[[0, -1]])]
    usual = trial.curves(filled, run)
    for rows in others if usual is not None else ():
        found = trial.curves(_renumbered(sets.rows_of(given, rows)), run)
        if found is None:
            continue
        assert usual is not None
        if _agree(usual[:, kept], found if rows is kept else found[:, kept]):
            if rows is kept:
                return
        elif np.array_equal(trial.curves(filled, run), usual, equal_nan=True):  # type: ignore[arg-type]
            where = f" in run {run}" if data.x.by_run else ""
            raise ValueError(
                f"{data.x.name} is missing for observation {np.argmin(has_x)}{where}, and the "
                "model's other rows depend on it, as through a mean or a cumulative sum: fill the "
                "gap, or drop that row yourself"
            )


def _renumbered(given: PyTree) -> PyTree:
    """pandas refuses some arithmetic on repeated labels."""
    return mapped(lambda a: a.reset_index(drop=True) if hasattr(a, "iloc") else a, given)


def _feels_padding(trial: Trial, data: Data) -> bool:
    """Whether a JAX model may give a data set other values once its last row is repeated."""
    assert data.x is not None and data.y.lengths is not None
    lengths, longest = data.y.lengths, data.y.lengths.max()
    if not (is_short := (lengths < longest) & ~data.is_empty).any():
        return False
    run = int(np.argmin(np.where(is_short, np.where(lengths > 2, lengths, longest), np.inf)))
    rows = filled_rows(data.has_x[run : run + 1])[0]
    padded = sets.rows_of(data.x.as_given(run), rows)
    if trial.is_by_row(padded, run):
        return False
    alone, within = (
        trial.curves(sets.rows_of(padded, np.arange(n)), run) for n in (lengths[run], longest)
    )
    if alone is None or within is None:
        return within is None  # a model that needs the full length has padded data of its own
    with np.errstate(invalid="ignore"):
        varies = (abs(alone - alone[:, :1]) > 0).any()
    return not (varies and _agree(alone, within[:, : lengths[run]]))
