"""`fit`: least squares for a model and data."""

import contextlib
import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxde import checks, signals
from jaxde.aliases import PyTree
from jaxde.engine import hardware
from jaxde.inputs.fits import misfit, pairing, probing
from jaxde.inputs.fits.data import Data, take_in
from jaxde.inputs.objectives import arguments, residuals
from jaxde.inputs.objectives.constraints import as_constraints
from jaxde.inputs.objectives.host import Host
from jaxde.inputs.objectives.noisy import Noisy
from jaxde.inputs.run_args import as_arrays
from jaxde.inputs.space.bounds import require_pairs
from jaxde.inputs.space.by_run import Region, of_run
from jaxde.minimize import minimize
from jaxde.numerics.order import mapped
from jaxde.options import argument_tuple
from jaxde.results.result import Result

_PASSED_ON = re.compile("_+|rest|data|xdata|others|extras?")  # a `*name` that holds no variables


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

    An observation is left out if its `ydata` or `sigma` is NaN or masked, or its `sigma` is inf, or
    a column of `xdata` that the model reads has such a gap. Whole numbers in `xdata` reach the
    model as floats, unless it needs them as an index. pandas objects must have the same labels.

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
    host = model if isinstance(model, Host) else None
    args, run_args = (argument_tuple(name, options.pop(name, ())) for name in ("args", "run_args"))
    _require_one_point(host.fun if host else model, len(args) + len(run_args))
    require_pairs(bounds, is_for_a_fit=True)
    given = {name: (one, pairing.listed(many)) for name, (one, many) in given.items()}
    pairing.require_paired(
        {name: forms[0] for name, forms in given.items()},
        {f"run_{name}": forms[1] for name, forms in given.items()},
        {"args": () if host else args, "run_args": run_args}
        | {name: options.get(name) for name in ("run_x0", "target")},
    )
    x, y, spread = (take_in(name, *forms) for name, forms in given.items())
    if y is None:
        raise ValueError("fit needs the measured values: pass ydata, or run_ydata for each run")
    data, lengths = Data.of(x, y, spread), tuple[int, ...]()
    if x is not None and not data.has_x.all():
        with signals.OutsideJax(), _trial(model, bounds, args, run_args, options) as trial:
            data, lengths = probing.settled(trial, data)
    own, shared = misfit.for_host(data) if host else misfit.for_jax(data, lengths)

    def of_runs(column: Any) -> Any:
        return (
            column.repeat(data.by_run[0].runs // len(column)) if data.by_run else column.reshape(())
        )

    terms = residuals.Misfit(
        misfit.OfModel(
            misfit.HostModel(host.fun) if host else model,
            len(run_args) if data.by_run else None,
            bool(host),
            bool(host and host.vectorized),
            lengths,
        ),
        absolute_sigma=checks.flag("absolute_sigma", absolute_sigma),
        missing=of_runs(data.missing),
        is_empty=of_runs(data.is_empty),
    )
    objective = dataclasses.replace(host, fun=terms) if host else terms
    run_args += (own,) if data.by_run else ()
    return minimize(objective, bounds, args=(*args, shared), run_args=run_args, **options)


@contextlib.contextmanager
def _trial(
    model: Callable[..., Any],
    bounds: PyTree,
    args: tuple[PyTree, ...],
    run_args: tuple[PyTree, ...],
    options: dict[str, Any],
) -> Iterator[probing.Trial]:
    """With the precision and the box that `minimize` will have."""
    device = hardware.resolve_devices(options.get("devices"))[0]
    dtype, on_host = hardware.float_types(options.get("dtype"), device)[0], isinstance(model, Host)
    space = of_run(Region(bounds, options.get("integrality"), None, None).space(dtype))
    points, rows = space.fixed_points(), as_arrays(run_args, on_host)
    for each in as_constraints(options.get("constraints")) if on_host else ():
        if gate := each.kept_limits():
            table = [np.ravel(each.fun(space.decode(x.astype(float)))) for x in points]
            points = points[gate.admit(np.array(table))] if len(points) else points

    def extras(run: int) -> tuple[PyTree, ...]:
        own = mapped(lambda leaf: leaf[run], rows)
        return *(arguments.opened(own) if on_host else own), *args

    with hardware.by_default(None if on_host else hardware.cpu()):
        yield probing.Trial(model, space, points, extras)


def _require_one_point(model: Callable[..., Any], extras: int) -> None:
    """A model for `curve_fit` takes the data first, and then each variable by itself."""
    if not inspect.isfunction(model):
        return
    parameters = inspect.signature(model, follow_wrapped=False).parameters.values()
    needed = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    needed = needed[: len(needed) - len(model.__defaults__ or ())]
    rest = [p.name for p in parameters if p.kind is p.VAR_POSITIONAL]
    is_curve_fits = len(needed) == 1 and rest and not extras and not _PASSED_ON.fullmatch(rest[0])
    if len(needed) > 2 + extras or is_curve_fits:
        takes = ", ".join([*needed, *(f"*{name}" for name in rest)])
        raise TypeError(
            f"the model needs ({takes}), but fit calls model(variables, xdata, *args). For a model "
            "of curve_fit, pass lambda p, t: model(t, **p), or *p if the bounds have no names"
        )
