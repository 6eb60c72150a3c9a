"""`fit`: least squares for a model and data."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from jaxde import checks
from jaxde.aliases import PyTree
from jaxde.batch.minimize import minimize
from jaxde.fits import misfit
from jaxde.fits.data import Data, take_in
from jaxde.jobs.options import argument_tuple
from jaxde.jobs.result import Result
from jaxde.objectives import mistakes, residuals
from jaxde.objectives.host import Host
from jaxde.objectives.noisy import Noisy


def fit(
    model: Callable[..., Any],
    bounds: PyTree,
    xdata: PyTree = None,
    ydata: PyTree = None,
    *,
    sigma: PyTree = None,
    absolute_sigma: bool = False,
    run_xdata: PyTree = None,
    run_ydata: PyTree = None,
    run_sigma: PyTree = None,
    **options: Any,
) -> Result:
    """Fits a model to data by least squares, or to a data set for each run, with standard errors.

    It is `minimize` on the residuals `(model(x, xdata) - ydata) / sigma`, so it searches the whole
    box and needs no start. If you have a good one, `x0=..., algorithm="local"` is quicker.

    An observation whose `xdata`, `ydata` or `sigma` is NaN or masked is left out. A JAX model still
    gets a row for it. If its `xdata` is missing, that row repeats the one before. Data sets of
    unequal length are padded in the same way. A host model gets no such rows.

    Args:
        model: `model(x, xdata, *run_args_of_this_run, *args)`, in `jax.numpy` or as a `jaxde.host`.
            It returns an array in the shape of `ydata`.
        bounds: as for `minimize`. A dict names the variables, and a plain number in it fixes one.
            `jaxde.Log(low, high)` suits a range of many powers of ten.
        xdata: an array, a pytree of them or a DataFrame, with the observations on the first axis.
        ydata: the measured values. They may be complex, or have several columns.
        sigma: their standard deviations, as one number or one for each observation.
        absolute_sigma: True takes `sigma` as it is. By default only its ratios count, and the
            errors follow from the scatter of the data, as in SciPy's `curve_fit`.
        run_xdata: in place of `xdata`, a data set for each run. It is an array with a leading run
            axis, or a list of data sets of any lengths, or a pandas `groupby`. If one data set has
            several parts, pass a tuple or a dict of those.
        run_ydata: the same in place of `ydata`.
        run_sigma: the same in place of `sigma`.
        **options: those of `minimize`. Constraints take `x` alone.

    Returns:
        A `Result` with `stderr`, `covariance` and `dof`. `fun` is the sum of squares.

    Example:
        >>> t, y = np.arange(6.0), np.array([5.1, 2.9, 1.9, np.nan, 0.7, 0.4])
        >>> decay = lambda p, t: p["size"] * jnp.exp(-p["rate"] * t)
        >>> result = jaxde.fit(decay, {"size": (0, 100), "rate": (0, 10)}, t, y)
        >>> print(result.x["rate"].round(2), result.stderr["rate"].round(3), result.dof)
        0.51 0.02 3
    """
    if not callable(model):
        raise TypeError(f"the model must be a function, not {model!r}")
    if isinstance(model, Noisy) or residuals.inside(model):
        raise TypeError("fit takes a plain or a host model: pass residuals or noise to minimize")
    given = {"xdata": (xdata, run_xdata), "ydata": (ydata, run_ydata), "sigma": (sigma, run_sigma)}
    if checks.is_traced(given):
        raise TypeError("fit cannot run under jit, vmap or grad: pass jaxde.residuals to solve")
    mistakes.warn_if_misaligned("the data", {name: forms[0] for name, forms in given.items()})
    x, y, spread = (take_in(name, *forms) for name, forms in given.items())
    if y is None:
        raise ValueError("fit needs the measured values: pass ydata, or run_ydata for each run")
    data, host = Data.of(x, y, spread), model if isinstance(model, Host) else None
    own, shared = misfit.for_host(data) if host else misfit.for_jax(data)
    args, run_args = (argument_tuple(name, options.pop(name, ())) for name in ("args", "run_args"))
    _require_one_point(host.fun if host else model, len(args) + len(run_args))

    def of_runs(column: Any) -> Any:
        return (
            column.repeat(data.by_run[0].runs // len(column)) if data.by_run else column.reshape(())
        )

    terms = residuals.Misfit(
        misfit.OfModel(
            host.fun if host else model,
            len(run_args) if data.by_run else None,
            bool(host),
            bool(host and host.vectorized),
        ),
        absolute_sigma=checks.flag("absolute_sigma", absolute_sigma),
        missing=of_runs(data.missing),
        is_empty=of_runs(data.is_empty),
    )
    objective = dataclasses.replace(host, fun=terms) if host else terms
    run_args += (own,) * bool(data.by_run)
    return minimize(objective, bounds, args=(*args, shared), run_args=run_args, **options)


def _require_one_point(model: Callable[..., Any], extras: int) -> None:
    """A model for `curve_fit` takes the data first, and then each variable by itself."""
    if not inspect.isfunction(model):
        return
    parameters = inspect.signature(model, follow_wrapped=False).parameters.values()
    needed = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    needed = needed[: len(needed) - len(model.__defaults__ or ())]
    if len(needed) > 2 + extras:
        raise TypeError(
            f"the model needs ({', '.join(needed)}), but fit passes only the variables, xdata and "
            "any args. For a model of curve_fit and named bounds, pass lambda p, t: model(t, **p)"
        )
