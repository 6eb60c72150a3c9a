"""The residuals of a model, (model - ydata) / sigma, and the arguments that bring it the data."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.aliases import PyTree, Shape, UserFunction
from jaxde.inputs.fits.data import Data, aligned, like, rows_of, with_columns
from jaxde.inputs.objectives import arguments, integers, resolution
from jaxde.inputs.objectives.arguments import Unusable
from jaxde.inputs.objectives.host import describe_return, unmasked
from jaxde.inputs.objectives.residuals import Counted
from jaxde.numerics.order import in_order, mapped
from jaxde.numerics.program import is_numeric, numeric_part

Parts = dict[str, PyTree]
"""Some of `xdata`, `ydata`, `sigma`, and `used`, which marks the numbers in `ydata` that count."""


class HostModel:
    """Gives a Python model the whole numbers of `xdata` as floats, unless it fails with those."""

    def __init__(self, fun: UserFunction) -> None:
        self.fun = fun
        self._floats: dict[tuple[int, ...], frozenset[int]] = {}  # among those places
        self.is_constant = False  # it is known to return one number, whatever its `xdata`

    def __call__(self, x: PyTree, xdata: PyTree, *others: Any) -> Any:
        if type(xdata) is np.ndarray and xdata.dtype.kind == "f":
            return self.fun(x, xdata, *others)
        kinds = [kind for leaf in jax.tree.leaves(xdata) for kind in _kinds(leaf)]
        if not (places := tuple(k for k, kind in enumerate(kinds) if kind in "iub")):
            return self.fun(x, xdata, *others)

        def attempt(floats: frozenset[int]) -> Any:
            def read(k: int, leaf: np.ndarray) -> np.ndarray | None:
                if k in floats and resolution.suits_floats(leaf, float):
                    return leaf.astype(float)
                return leaf.astype(np.int64) if kinds[k] in "iu" else None

            return self.fun(x, with_columns(xdata, read), *others)

        if places in self._floats:
            # A branch that the first call did not take may need an index too.
            with contextlib.suppress(*((IndexError, TypeError) if self._floats[places] else ())):
                return attempt(self._floats[places])
        self._floats[places], found = integers.as_many_as_possible(attempt, places)
        return found


def _kinds(leaf: Any) -> list[str]:
    dtypes = leaf.dtypes if hasattr(leaf, "iloc") else [getattr(leaf, "dtype", None)]
    return [getattr(dtype, "kind", "O") for dtype in dtypes]


@dataclasses.dataclass(frozen=True)
class OfModel:
    """A run's own `Parts` follow the user's `run_args`, and the shared ones follow the `args`."""

    fun: UserFunction
    place: int | None  # of any that are the run's own, among the arguments after x
    on_host: bool
    vectorized: bool
    lengths: tuple[int, ...] = ()  # of the data sets, if the model must not see their padding

    @property
    def __name__(self) -> str:
        return getattr(self.fun, "__name__", "the model")

    def _fitted(self, x: PyTree, parts: Parts, others: list[Any], lead: Shape) -> list[Any]:
        """The model's values for each array in `ydata`."""
        xdata, observed = parts.get("xdata"), parts["ydata"]
        if not self.lengths:
            return self._on(x, xdata, others, observed, lead)

        def alone(length: int) -> list[Any]:
            def own(leaf: Any) -> Any:
                return leaf[:length] if np.ndim(leaf) else leaf

            curves = self._on(x, mapped(own, xdata), others, jax.tree.map(own, observed), lead)
            pairs = zip(curves, jax.tree.leaves(observed), strict=True)
            return [jnp.zeros_like(y).at[:length].set(curve) for curve, y in pairs]

        branches = [functools.partial(alone, length) for length in self.lengths]
        return jax.lax.switch(parts["branch"].astype(np.int32), branches)

    def _on(
        self, x: PyTree, xdata: PyTree, others: list[Any], observed: PyTree, lead: Shape
    ) -> list[Any]:
        try:
            returned = self.fun(x, xdata, *others)
        except (TypeError, ValueError) as error:
            if self.on_host:
                arguments.blame(error, xdata=jax.tree.map(arguments.without_table, xdata))
            raise
        try:
            curves = _curves(returned, observed, lead, np if self.on_host else jnp)
        except TypeError as error:
            arguments.blame(error, xdata=jax.tree.map(arguments.without_table, xdata))
            raise
        pairs = zip(curves, jax.tree.leaves(observed), strict=True)
        single = [k for k, (curve, y) in enumerate(pairs) if not curve.ndim and y.size > 1]
        if (
            single
            and xdata is not None
            and self._depend_on(xdata, lambda data: self.fun(x, data, *others), curves, single)
        ):
            raise ValueError(
                "the model returns one number that depends on xdata, and ydata has one for each "
                "observation: does a sum or a mean lack its axis=?"
            )
        return curves

    def _depend_on(
        self, xdata: PyTree, model: Callable[[PyTree], PyTree], curves: list[Any], which: list[int]
    ) -> bool:
        """Whether some of these `curves`, which the model has returned, depend on `xdata`."""
        if isinstance(self.fun, HostModel):
            if self.fun.is_constant:
                return False
            blank = with_columns(xdata, lambda _, a: a * np.nan if is_numeric(a) else None)
            found = jax.tree.leaves(model(blank))
            self.fun.is_constant = all(np.array_equal(found[k], curves[k], True) for k in which)
            return not self.fun.is_constant
        leaves, rebuild = numeric_part(xdata)

        def chosen(leaves: list[Any]) -> list[Any]:
            return [jax.tree.leaves(model(rebuild(leaves)))[k] for k in which]

        try:  # vmap refuses to give one value for all, if that depends on what it maps over
            jax.eval_shape(jax.vmap(chosen, out_axes=None, axis_size=1), [a[None] for a in leaves])
        except ValueError:
            return True
        return False

    def __call__(self, x: PyTree, *given: Any) -> Any:
        *others, shared = given
        parts = shared if self.place is None else shared | others.pop(self.place)
        observed, sigma, used = parts["ydata"], parts.get("sigma"), parts.get("used")
        xp: Any = np if self.on_host else jnp
        lead = jax.tree.leaves(x)[0].shape[:1] if self.vectorized else ()
        curves = self._fitted(x, parts, others, lead)
        blocks, count = [], 0
        for curve, y, spread, counts in zip(
            curves, *(_for_each(observed, each) for each in (observed, sigma, used)), strict=True
        ):
            block = (
                curve - y if spread is None else (curve - y) / aligned(xp.asarray(spread), y.ndim)
            )
            if xp.iscomplexobj(block):
                block = xp.stack([block.real, block.imag], -1)
            if counts is not None:
                counts = xp.broadcast_to(
                    aligned(counts, block.ndim - len(lead)), block.shape[len(lead) :]
                )
                block = block[..., counts] if self.on_host else xp.where(counts, block, 0)
            count += block.size if counts is None else counts.sum(dtype=np.int32)
            blocks.append(block.reshape(*lead, -1) if self.on_host else block.reshape(len(y), -1))
        # An observation's numbers stay together, so that any padding is at the end.
        joined = xp.concatenate(blocks, -1)
        if self.on_host:
            return joined
        return Counted(joined, count)


def _for_each(observed: PyTree, part: PyTree) -> list[Any]:
    count = len(jax.tree.leaves(observed))
    return [None] * count if part is None else jax.tree.leaves(like(observed, part))


def _curves(returned: PyTree, observed: PyTree, lead: tuple[int, ...], xp: Any) -> list[Any]:
    """What the model has returned, for each array in `ydata`. Only one number may broadcast."""
    structure: Any
    wanted, structure = jax.tree.flatten(observed)
    try:
        curves = [xp.asarray(unmasked(each)) for each in structure.flatten_up_to(returned)]
    except (TypeError, ValueError):
        curves = [np.array(None)]
    if any(curve.dtype.kind not in "biufc" for curve in curves):
        raise TypeError(
            "the model must return numbers in the structure of ydata, but returned "
            + describe_return(returned)
        )
    for curve, y in zip(curves, wanted, strict=True):
        if curve.shape != (*lead, *y.shape) and (lead or curve.ndim):
            hint = (
                ". Subtracting them would make a matrix: use ravel()"
                if curve.size == y.size
                else ""
            )
            points = f", for each of the {lead[0]} points" if lead else ""
            raise ValueError(
                f"the model returns the shape {curve.shape}, and ydata has {y.shape}{points}{hint}"
            )
        if curve.dtype.kind == "c" and y.dtype.kind != "c" and (xp is jnp or curve.imag.any()):
            raise TypeError(
                "the model returns complex numbers, and ydata is real: return their .real or their "
                "abs(), or pass complex ydata"
            )
    return [c if y.dtype.kind == "c" else c.real for c, y in zip(curves, wanted, strict=True)]


def for_jax(data: Data, lengths: tuple[int, ...] = ()) -> tuple[Parts, Parts]:
    """Those of each run, and those that all share. An entry that is not used is made harmless."""
    parts = {"ydata": jax.tree.map(functools.partial(_without_gaps, 0), data.y.tree)}
    if data.sigma is not None:
        parts["sigma"] = jax.tree.map(functools.partial(_without_gaps, 1), data.sigma.tree)
    if not all(mark.all() for mark in jax.tree.leaves(data.used)):
        parts["used"] = data.used
    is_own = {"ydata": data.y.by_run, "sigma": data.sigma and data.sigma.by_run}
    is_own["used"] = bool(data.by_run)
    if data.x is not None:
        has_x, is_own["xdata"] = data.has_x, data.x.by_run
        parts["xdata"] = jax.tree.map(functools.partial(_filled, has_x), data.x.tree)
    if lengths:
        is_own["branch"], parts["branch"] = True, 1.0 * np.searchsorted(lengths, data.y.lengths)  # type: ignore[arg-type]
    runs = data.by_run[0].runs if data.by_run else 1

    def of_each(path: Any, leaf: np.ndarray) -> object:
        if is_numeric(leaf):
            return np.broadcast_to(leaf, (runs, *leaf.shape[1:]))
        where = f"run_xdata{jax.tree_util.keystr(path[1:])}"
        reason = f"{where} holds {leaf.dtype}, and a JAX model can read only numbers"
        return Unusable(arguments.times_in(where) if leaf.dtype.kind in "mM" else reason)

    own = jax.tree.map_with_path(of_each, {k: part for k, part in parts.items() if is_own[k]})
    shared = jax.tree.map(lambda a: a[0], {k: part for k, part in parts.items() if not is_own[k]})
    if data.x is not None:
        holder = own if data.x.by_run else shared
        holder["xdata"] = in_order(holder["xdata"], data.x.order)
    return own, shared


def _without_gaps(filler: int, leaf: np.ndarray) -> np.ndarray:
    is_gap = (leaf != leaf) | np.isinf(leaf) | (leaf.real <= 0 if filler else False)
    return np.where(is_gap, filler, leaf).astype(np.result_type(leaf, float), copy=False)


def filled_rows(has_x: np.ndarray) -> np.ndarray:
    """Padding and gaps repeat the observation before them, or else the first whole one."""
    places = np.maximum.accumulate(np.where(has_x, np.arange(has_x.shape[1]), -1), 1)
    return np.where(places < 0, has_x.argmax(1)[:, None], places)


def _filled(has_x: np.ndarray, leaf: np.ndarray) -> np.ndarray:
    if leaf.ndim > 1 and not has_x.all():
        leaf = np.take_along_axis(leaf, aligned(filled_rows(has_x), leaf.ndim), 1)
    if leaf.dtype.kind not in "fc" or has_x.any(1).all():
        return leaf
    return np.where(aligned(has_x.any(1), leaf.ndim), leaf, 0)  # in an empty run


def for_host(data: Data) -> tuple[Any, Parts]:
    """The same for Python code, which gets each data set at its own length."""

    def of_run(run: int) -> Parts:
        def row(array: np.ndarray) -> Any:
            return array[run if len(array) > 1 else 0]

        kept = np.flatnonzero(row(data.has_x))

        parts = {"ydata": jax.tree.map(row, data.y.tree)}
        parts |= {"sigma": jax.tree.map(row, data.sigma.tree)} if data.sigma else {}
        parts |= {"used": jax.tree.map(row, data.used)} if row(data.missing) else {}
        parts = rows_of(parts, kept)
        for leaf in jax.tree.leaves(parts):
            if np.ndim(leaf):
                leaf.flags.writeable = False  # so that no call needs a copy of it
        if data.x is None:
            return parts
        return parts | {"xdata": rows_of(data.x.as_given(run * data.x.by_run), kept)}

    if not data.by_run:
        return {}, of_run(0)
    return np.fromiter(map(of_run, range(data.by_run[0].runs)), object), {}
