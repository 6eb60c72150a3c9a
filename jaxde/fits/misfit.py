"""The residuals of a model, (model - ydata) / sigma, and the arguments that bring it the data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.aliases import PyTree, UserFunction
from jaxde.fits.data import Data, aligned, like
from jaxde.numerics.program import is_numeric
from jaxde.objectives.host import describe_return, unmasked
from jaxde.objectives.residuals import Counted

Parts = dict[str, PyTree]
"""Some of `xdata`, `ydata`, `sigma`, and `used`, which marks the numbers in `ydata` that count."""


@dataclasses.dataclass(frozen=True)
class OfModel:
    """A run's own `Parts` follow the user's `run_args`, and the shared ones follow the `args`."""

    fun: UserFunction
    place: int | None  # of any that are the run's own, among the arguments after x
    on_host: bool
    vectorized: bool

    @property
    def __name__(self) -> str:
        return getattr(self.fun, "__name__", "the model")

    def __call__(self, x: PyTree, *arguments: Any) -> Any:
        *others, shared = arguments
        parts = shared if self.place is None else shared | others.pop(self.place)
        observed, sigma, used = parts["ydata"], parts.get("sigma"), parts.get("used")
        xp: Any = np if self.on_host else jnp
        lead = jax.tree.leaves(x)[0].shape[:1] if self.vectorized else ()
        curves = _curves(self.fun(x, parts.get("xdata"), *others), observed, lead, xp)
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
            hint = ". Subtracting them would make a matrix: use ravel()" * (curve.size == y.size)
            points = f", for each of the {lead[0]} points" if lead else ""
            raise ValueError(
                f"the model returns the shape {curve.shape}, and ydata has {y.shape}{points}{hint}"
            )
    return curves


def for_jax(data: Data) -> tuple[Parts, Parts]:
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
    own = {name: part for name, part in parts.items() if is_own[name]}
    runs = data.by_run[0].runs if data.by_run else 1
    own = jax.tree.map(lambda a: np.broadcast_to(a, (runs, *a.shape[1:])), own)
    own = jax.tree.map(lambda a: a if is_numeric(a) else None, own)  # such as a column of labels
    shared = {name: part for name, part in parts.items() if not is_own[name]}
    return own, jax.tree.map(lambda a: a[0], shared)


def _without_gaps(filler: int, leaf: np.ndarray) -> np.ndarray:
    is_gap = (leaf != leaf) | (leaf.real <= 0 if filler else False)
    return np.where(is_gap, filler, leaf).astype(np.result_type(leaf, float), copy=False)


def _filled(has_x: np.ndarray, leaf: np.ndarray) -> np.ndarray:
    """Padding and gaps repeat the observation before them, or else the first whole one."""
    if has_x.all():
        return leaf
    if leaf.ndim > 1:
        places = np.maximum.accumulate(np.where(has_x, np.arange(has_x.shape[1]), -1), 1)
        places = np.where(places < 0, has_x.argmax(1)[:, None], places)
        leaf = np.take_along_axis(leaf, aligned(places, leaf.ndim), 1)
    return np.where(leaf != leaf, 0, leaf) if leaf.dtype.kind in "fc" else leaf  # an empty run


def for_host(data: Data) -> tuple[Any, Parts]:
    """The same for Python code, which gets each data set at its own length."""

    def of_run(run: int) -> Parts:
        def row(array: np.ndarray) -> Any:
            return array[run if len(array) > 1 else 0]

        kept = np.flatnonzero(row(data.has_x))

        def observed(leaf: Any) -> Any:
            if not np.ndim(leaf) or len(leaf) == len(kept):
                return leaf
            return leaf.iloc[kept] if hasattr(leaf, "iloc") else leaf[kept]

        parts = {"ydata": jax.tree.map(row, data.y.tree)}
        parts |= {"sigma": jax.tree.map(row, data.sigma.tree)} if data.sigma else {}
        parts |= {"used": jax.tree.map(row, data.used)} if row(data.missing) else {}
        parts |= {"xdata": data.x.as_given(run * data.x.by_run)} if data.x else {}
        return jax.tree.map(observed, parts)

    if not data.by_run:
        return {}, of_run(0)
    return np.fromiter(map(of_run, range(data.by_run[0].runs)), object), {}
