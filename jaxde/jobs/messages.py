"""How runs ended, in words, with what to try next."""

import numpy as np
from numpy.typing import ArrayLike

from jaxde.aliases import JsonObject
from jaxde.core.outcome import Status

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
    closer = {  # the first that applies takes the place of a status's usual words
        UNBOUNDED: (fun == -np.inf) & (status != Status.INFEASIBLE),
        _UNCONFIRMED if origin.get("target") is None else _MISSED: converged & ~success,
        _IN_NOISE: converged & is_noisy,
        _NOT_BEGUN: stopped & (nfev == 0),
        _STOPPED_IN_NOISE: stopped & is_noisy,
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
    return " ".join(sentences + [_NAN_GRADIENT] * ("nan_gradient" in origin))
