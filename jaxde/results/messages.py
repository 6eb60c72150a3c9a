"""How runs ended, in words, with what to try next."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxde.aliases import JsonObject
from jaxde.inputs.objectives.resolution import TINY_VALUE
from jaxde.outcome import Status
from jaxde.results.printing import lacks_slope, printable
from jaxde.results.rows import run_numbers

_Columns = list[tuple[str, np.ndarray]]

_ADVICE = {
    Status.TARGET: "reached the target",
    Status.CONVERGED: "converged",
    Status.BUDGET: "used up the budget with the answer unconfirmed: raise max_evals",
    Status.FLAT: "saw only equal values: check that the objective depends on x, or narrow the box",
    Status.INFEASIBLE: "found no feasible point: check the constraints, or raise max_evals",
    Status.NO_FINITE_VALUE: "found no finite value: check the objective inside the bounds",
    Status.STOPPED: "stopped early, at the best point so far",
}
_UNCONFIRMED = "converged, but the budget ended with that answer unconfirmed: raise max_evals"
_NOT_BEGUN = "did not begin"
_IN_NOISE = "converged until only noise was left"
_STOPPED_IN_NOISE = "stopped early, so fun may be one lucky draw and not a mean"
_MISSED = "converged short of the target: try restarts=True or a larger population"
UNBOUNDED = (
    "found the value -inf, so the objective is unbounded below: check its sign, and return +inf "
    "for a point that fails"
)
_UNDERFLOWED = (
    "ended on a value too small for float32, which confirms nothing: rescale the data to near 1, "
    "or search in float64"
)
_LOCAL = "converged to a local minimum, and did not look for a lower one"
_UNSETTLED = (
    "ended without settling at a smooth minimum: raise max_evals, or use the default algorithm"
)
_STUCK = (
    "got stuck short of a smooth minimum, as at a kink, a NaN or the noise of a solver: tighten "
    "the model's tolerances, or use the default algorithm"
)
_COLLINEAR = (
    "Some variables can nearly stand in for each other. If the data have a large offset, as years "
    "and Unix times do, subtract it: that will help more than a larger budget."
)
_NO_DATA = "had no observation left to fit"
_NO_ERRORS = "There are too many variables or residuals for standard errors."
_UNDETERMINED = "Not determined by the data"
_NO_SLOPE = "No derivative, and so no error, as for the place of a step or a term without effect"
_MOST_NAMED = 5
_NAN_GRADIENT = (
    "The gradient was NaN, and so of no use, which costs evaluations. Replace a bad input before "
    "it is used, as in jnp.where(ok, model - jnp.where(ok, y, 0), 0), and not only the term, as "
    "nansum does."
)


def of(
    status: ArrayLike, success: ArrayLike, fun: ArrayLike, nfev: ArrayLike, origin: JsonObject
) -> str:
    has_runs, is_noisy = np.ndim(fun) > 0, bool(origin.get("noisy"))
    status, success, fun, nfev = map(np.ravel, (status, success, fun, nfev))
    converged, stopped = status == Status.CONVERGED, status == Status.STOPPED
    nan = f"found no finite value: there is NaN in {' and '.join(origin.get('holds_nan', ()))}"
    has_ended, is_tiny = converged | (status == Status.TARGET), abs(fun) < TINY_VALUE
    is_local = origin["algorithm"]["name"] == "local"
    closer = {  # the first that applies takes the place of a status's usual words
        UNBOUNDED: (fun == -np.inf) & (status != Status.INFEASIBLE),
        _UNDERFLOWED: has_ended & ~success & is_tiny & (origin.get("dtype") == "float32"),
        _UNCONFIRMED if origin.get("target") is None else _MISSED: converged & ~success,
        _IN_NOISE: converged & is_noisy,
        _NOT_BEGUN: stopped & (nfev == 0),
        _STOPPED_IN_NOISE: stopped & is_noisy,
        _LOCAL: converged & is_local,
        _STUCK: (status == Status.BUDGET) & is_local & (nfev < origin["max_evals"] // 2),
        _UNSETTLED: (status == Status.BUDGET) & is_local,
        _NO_DATA: (status == Status.NO_FINITE_VALUE) & (nfev == 0) & ("missing" in origin),
        nan: (status == Status.NO_FINITE_VALUE) & ("holds_nan" in origin),
    }
    is_usual = np.ones(len(status), bool)
    for words, runs in closer.items():
        closer[words], is_usual = runs & is_usual, is_usual & ~runs
    groups = {words: is_usual & (status == code) for code, words in _ADVICE.items()} | closer
    sentences = [
        f"{runs.sum():,} of {len(runs):,} runs {words}." if has_runs else f"The run {words}."
        for words, runs in groups.items()
        if runs.any()
    ]
    sentences += _on_gaps(origin.get("missing", 0), has_runs)
    sentences += _on_revisions(origin, has_runs)
    if "nan_gradient" in origin:
        sentences.append(_NAN_GRADIENT)
    if "too_large_for_errors" in origin:
        sentences.append(_NO_ERRORS)
    return " ".join(sentences)


def _on_revisions(origin: JsonObject, has_runs: bool) -> list[str]:
    """Which runs a checkpoint has kept from another revision of the algorithm."""
    if (by_run := origin.get("finished_by_revision")) is None:
        return []
    revisions, algorithm = np.ravel(by_run["per_run"] if has_runs else by_run), origin["algorithm"]
    sentences = []
    for revision in sorted(set(revisions.tolist()) - {algorithm["revision"]}):
        runs = run_numbers(origin, np.flatnonzero(revisions == revision)).tolist()
        named = ", ".join(map(str, runs[:_MOST_NAMED]))
        if len(runs) > _MOST_NAMED:
            named += f" and {len(runs) - _MOST_NAMED:,} more"
        sentences.append(
            f"Revision {revision} of {algorithm['name']}, in another version of jaxde, finished "
            f"{'runs' if len(runs) > 1 else 'run'} {named}."
        )
    return sentences


def _on_gaps(missing: Any, has_runs: bool) -> list[str]:
    by_run = isinstance(missing, dict)
    count = sum(missing["per_run"]) if by_run else missing
    what = f"{count:,} missing observation" + ("s were" if count > 1 else " was")
    where = " in all" if by_run else (" of each run" if has_runs else "")
    return [f"{what} left out{where}."] if count > 0 else []


def on_collinearity(status: ArrayLike, covariance: Any) -> list[str]:
    """Advice for unconfirmed fits whose variables are correlated beyond what a descent resolves."""
    if covariance is None:
        return []
    matrices = np.asarray(covariance)[np.asarray(status) == Status.BUDGET]
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        correlations = np.triu(abs(matrices / errors[:, None] / errors[..., None]), 1)
    is_dependent = (errors == np.inf) & np.isnan(matrices).any(1)
    is_close = correlations > 1 - np.sqrt(np.finfo(matrices.dtype).eps)
    return [_COLLINEAR] if is_close.any() or is_dependent.any() else []


def on_variables(
    on_bound: _Columns, stderr: _Columns, covariance: Any, has_runs: bool
) -> list[str]:
    """Sentences that name those on a bound, and those that have no finite error."""
    kinds: dict[str, _Columns] = {"On a bound": on_bound, _UNDETERMINED: [], _NO_SLOPE: []}
    for k, (name, column) in enumerate(stderr):
        if (column == np.inf).any():
            is_flat = lacks_slope(np.asarray(covariance), k).ravel()
            kinds[_UNDETERMINED].append((name, (column == np.inf) & ~is_flat))
            kinds[_NO_SLOPE].append((name, is_flat))
    sentences = []
    for kind, columns in kinds.items():
        named = [
            printable(name) + (f" in {runs.sum():,} of {len(runs):,} runs" if has_runs else "")
            for name, runs in columns
            if runs.any()
        ]
        rest = f" and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
        sentences += [f"{kind}: {', '.join(named[:_MOST_NAMED])}{rest}."] if named else []
    return sentences
