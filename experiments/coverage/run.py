"""Writes docs/coverage.md, by tracing common JAX calls and asking the rewrite about each."""

import functools
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.ndimage
import jax.scipy.signal
import numpy as np
from jax import lax, random

import jaxde

PAGE = Path(__file__).parents[2] / "docs" / "coverage.md"
TABLE = Path(__file__).parents[2] / "tests" / "numerics" / "differences.py"
HEAD = """# What the rewrite covers

`python experiments/coverage/run.py` makes this page by tracing each call. The list is a sample: any
code that comes down to the same primitives is covered too, in float32 and float64.
[Reproducibility](reproducibility.md#your-objective) explains the rewrite.

A covered call has a portable value, and a portable gradient if JAX has one. With † it takes
complex numbers too.

| in | covered | not covered |
|---|---|---|
"""
DIFFERENCES = """
## Where it differs from JAX

The rewrite gives the values of JAX on a CPU, to rounding. That includes the side of a branch cut,
the sign of a zero, and empty shapes. So `sqrt(-4 - 0j)` is `2j`, as in JAX and unlike NumPy.
`tests/numerics/test_edges.py` compares the two for every covered primitive, on edge values and edge
shapes. These differences remain with JAX 0.10.2.

| where | what the rewrite does |
|---|---|
"""
REAL_BY_NATURE = ("jax.scipy.stats", "jax.nn", "jax.random")
Call = Callable[[jax.Array], Any]  # of one square matrix


def calls(module: Any, names: str, how: Callable[..., Any] = lambda f, a: f(a)) -> dict[str, Call]:
    found = {name: functools.reduce(getattr, name.split("."), module) for name in names.split()}
    return {name: functools.partial(how, fun) for name, fun in found.items()}


def twice(fun: Any, a: jax.Array) -> Any:
    return fun(a, a)


def on_rows(fun: Any, a: jax.Array) -> Any:
    return fun(a[0], a[1])


def with_key(*arguments: Callable[[jax.Array], Any]) -> Callable[..., Any]:
    return lambda fun, a: a * jnp.sum(fun(random.key(0), *(make(a) for make in arguments)))


def densities(names: str, parameters: int, kind: str = "logpdf") -> dict[str, Call]:
    names = " ".join(f"{name}.{kind}" for name in names.split())
    return calls(jax.scipy.stats, names, lambda f, a: f(a, *[a] * parameters))


def same(a: jax.Array) -> jax.Array:
    return a


KINDS: dict[str, dict[str, Call]] = {
    "jax.numpy": calls(
        jnp,
        """abs angle arccos arccosh arcsin arcsinh arctan arctanh argmax cbrt ceil corrcoef cos cosh
        cov cumprod cumsum diag diff exp exp2 expm1 floor gradient i0 log log10 log1p log2 max mean
        median min nanmean prod round sign sin sinc sinh sort sqrt std sum tan tanh trace trapezoid
        unwrap var""",
    )
    | calls(jnp, "arctan2 divide hypot kron logaddexp matmul maximum outer power remainder", twice)
    | calls(jnp, "convolve correlate polyval searchsorted", on_rows)
    | calls(jnp, "einsum", lambda f, a: f("ij,jk,kl", a, a, a))
    | calls(jnp, "interp", lambda f, a: f(*a))
    | calls(jnp, "polyfit", lambda f, a: f(a[0], a[1], 1))
    | calls(jnp, "quantile", lambda f, a: f(a, 0.3)),
    "jax.numpy.linalg": calls(
        jnp.linalg, "cholesky cond det eig eigh eigvalsh inv norm pinv qr slogdet svd"
    )
    | calls(jnp.linalg, "lstsq solve", twice)
    | calls(jnp.linalg, "matrix_power", lambda f, a: f(a, 3)),
    "jax.scipy.linalg": calls(jax.scipy.linalg, "expm lu lu_factor schur sqrtm toeplitz")
    | calls(jax.scipy.linalg, "solve_triangular", twice)
    | calls(jax.scipy.linalg, "cho_solve", lambda f, a: f((a, True), a)),
    "jax.numpy.fft": calls(jnp.fft, "fft fft2 ifft irfft rfft"),
    "jax.scipy.signal": calls(jax.scipy.signal, "convolve2d fftconvolve", twice),
    "jax.scipy.special": calls(
        jax.scipy.special,
        """digamma entr erf erfc erfinv exp1 expit gamma gammaln i0e i1e log_ndtr logit logsumexp
        ndtr ndtri""",
    )
    | calls(jax.scipy.special, "betaln gammainc gammaincc rel_entr xlogy zeta", twice)
    | calls(jax.scipy.special, "betainc", lambda f, a: f(a, a, a))
    | calls(jax.scipy.special, "polygamma", lambda f, a: f(2, a)),
    "jax.scipy.stats": densities("cauchy expon laplace logistic norm uniform", 0)
    | densities("chi2 gamma gennorm pareto t vonmises", 1)
    | densities("beta truncnorm", 2)
    | densities("bernoulli geom poisson", 1, "logpmf")
    | densities("binom nbinom", 2, "logpmf")
    | densities("norm", 0, "cdf")
    | densities("norm", 0, "ppf")
    | densities("gamma", 1, "cdf")
    | densities("beta", 2, "cdf")
    | calls(jax.scipy.stats, "dirichlet.logpdf", on_rows)
    | calls(jax.scipy.stats, "multivariate_normal.logpdf", lambda f, a: f(a[0], a[1], a)),
    "jax.nn": calls(jax.nn, "elu gelu log_softmax relu sigmoid silu softmax softplus"),
    "jax.random": calls(random, "cauchy exponential gumbel laplace normal uniform", with_key())
    | calls(random, "bernoulli categorical gamma permutation poisson t", with_key(same))
    | calls(random, "beta binomial truncated_normal", with_key(same, same)),
    "jax.lax": calls(lax, "cumlogsumexp cummax rsqrt")
    | calls(lax, "top_k", lambda f, a: f(a, 2))
    | calls(lax, "conv", lambda f, a: f(a[None], a[None], (1,), "SAME"))
    | calls(lax, "reduce_window", lambda f, a: f(a, 0.0, lax.add, (2, 2), (1, 1), "SAME"))
    | calls(lax, "scan", lambda f, a: f(lambda c, row: (c * row, c), a[0], a))
    | calls(lax, "while_loop", lambda f, a: f(lambda c: abs(c[0, 0]) < 1, jnp.exp, a))
    | calls(lax, "cond", lambda f, a: f(abs(a[0, 0]) < 1, jnp.exp, jnp.sin, a))
    | calls(lax, "associative_scan", lambda f, a: f(jnp.add, a))
    | calls(lax, "platform_dependent", lambda f, a: f(a, cpu=jnp.exp, default=jnp.sin)),
}


def is_covered(call: Call, dtype: type = np.float32) -> bool:
    try:
        jax.eval_shape(jaxde.portable(call), jax.ShapeDtypeStruct((3, 3), dtype))
    except ValueError as error:
        if "cannot be made portable" not in str(error):
            raise
        return False
    return True


def takes_complex(call: Call) -> bool:
    try:
        with warnings.catch_warnings(action="error"):
            return is_covered(call, np.complex64)
    except (TypeError, ValueError, NotImplementedError, Warning):  # JAX itself does not
        return False


def has_portable_gradient(call: Call) -> bool:
    def scalar(a: jax.Array) -> jax.Array:
        return sum(abs(leaf * 1.0).sum() for leaf in jax.tree.leaves(call(a)))

    try:
        return is_covered(jax.grad(scalar))
    except (TypeError, ValueError, NotImplementedError):  # JAX has none
        return True


def page() -> str:
    lines = []
    for kind, named in KINDS.items():
        covered = [n for n in sorted(named) if is_covered(named[n])]
        others = sorted(named.keys() - covered)
        for k, name in enumerate(covered):
            covered[k] += "†" * (kind not in REAL_BY_NATURE and takes_complex(named[name]))
            covered[k] += " (not its gradient)" * (not has_portable_gradient(named[name]))
        lines.append(f"| `{kind}` | {', '.join(covered)} | {', '.join(others)} |\n")
    rows = [f"| {row.where} | {row.what} |\n" for row in runpy.run_path(str(TABLE))["DIFFERENCES"]]
    return "".join([HEAD, *lines, DIFFERENCES, *rows])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
