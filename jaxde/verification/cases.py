"""The operations and searches that `jaxde verify` runs.

Their inputs are made from integers by exact arithmetic, so they are the same on every machine.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy import linalg, special
from numpy.typing import ArrayLike

from jaxde import algorithms
from jaxde.algorithms.registry import CONSTRUCTORS
from jaxde.algorithms.resampling import Resampling
from jaxde.inputs.objectives.constraints import Constraint
from jaxde.inputs.objectives.residuals import residuals
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.logarithms import Log
from jaxde.minimize import minimize
from jaxde.numerics.matrices import matrix_product
from jaxde.numerics.program import portable
from jaxde.numerics.words import threefry
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import mutate
from jaxde.operators.repair import mirror

Options: TypeAlias = dict[str, Any]
"""Keyword arguments of `minimize`."""

_SIDE = 40  # the operations take two square matrices of this size
_POWERS = np.ldexp(1.0, 3 * np.arange(_SIDE))  # of two, up to nearly the largest float32
_WIDE = 20_000  # lanes. A GPU's compiler chooses other code once they fill the chip.

# Later entries build on earlier ones, so the first that differs is the cause.
OPERATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "add": lambda a, b: a + b + 0.1 + 0.2,
    "multiply": lambda a, b: a * b,
    "multiply, then add": lambda a, b: a * b + a,
    "divide": lambda a, b: jax.vmap(portable(lambda x: x / 3))(a) + a / b,
    "sqrt": lambda a, b: jnp.sqrt(abs(a)),
    "underflow": lambda a, b: a * float(jnp.finfo(a.dtype).tiny) / b,
    "round": lambda a, b: jnp.round(a) + jnp.floor(b) + a % b,
    "remainder of a large quotient": lambda a, b: lax.rem(a * _POWERS.astype(a.dtype), b),
    "sum": lambda a, b: a.sum(0) + b.mean(1),
    "product": lambda a, b: jnp.prod(a[:9], 0),
    "cumsum": lambda a, b: jnp.cumsum(a, 1),
    "extremes": lambda a, b: a.max(0) + jnp.sort(b)[0] + jnp.argmin(a, 1).astype(a.dtype),
    "dot": lambda a, b: a[:8] @ b[:, :8],
    **{
        name: lambda a, b, name=name: getattr(jnp, name)(a)
        for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh", "arctan")
    },
    "logistic": lambda a, b: jax.nn.sigmoid(a),
    "arctan2": jnp.arctan2,
    "power": lambda a, b: abs(a) ** b + a**5,
    "mutation": lambda a, b: mutate(a, jnp.argsort(b[:5]).astype(jnp.int32), b[0])[0],
    "mirror": lambda a, b: mirror(a, -abs(b[0]), abs(b[1])),
    "ranking": lambda a, b: Fitness(value=a[0]).order(),
    "rotation": matrix_product,
    **{
        name: lambda a, b, name=name: getattr(jnp, name)(a)
        for name in ("sinh", "cosh", "arcsinh", "arccosh", "arctanh", "arcsin", "arccos", "cbrt")
    },
    **{
        name: lambda a, b, name=name: getattr(special, name)(a)
        for name in ("gammaln", "digamma", "erf", "erfc", "erfinv")
    },
    "large product": lambda a, b: a @ b,
    "triangular solve": lambda a, b: linalg.solve_triangular(a / 99, b, unit_diagonal=True),
    "cholesky": lambda a, b: jnp.linalg.cholesky(a @ a.T + jnp.diag(1 + abs(b[0]))),
    "lu": lambda a, b: linalg.lu_factor(a)[0],
    "qr": lambda a, b: jnp.linalg.qr(a[:9, :5], "r"),
    "complex arithmetic": lambda a, b: abs((a + 1j * b) * (b - 2j) / (b + 1j * a)),
    "complex functions": lambda a, b: (jnp.exp(1j * a) + jnp.log(b + 1j) + (a + 1j) ** b).imag,
    "fft": lambda a, b: jnp.fft.irfft(jnp.fft.rfft(a) * jnp.fft.fft(b[:, :21])),
    "convolution": lambda a, b: jnp.convolve(a[0], b[0]),
    "window sum": lambda a, b: lax.reduce_window(a, 0.0, lax.add, (3, 4), (1, 2), "SAME"),
    "jax.random": lambda a, b: random.normal(_key(a), a.shape, a.dtype),
}


def _key(a: Array) -> Array:
    return random.wrap_key_data((abs(a[0, :2]) * 1e6).astype(jnp.uint32), impl="threefry2x32")


def _digest(values: ArrayLike) -> str:
    """A hash of the bits that ignores the machine's byte order, and the sign and payload of NaN."""
    array = np.asarray(values)
    array = np.where(array != array, np.nan, array) if array.dtype.kind == "f" else array
    return hashlib.sha256(array.astype(array.dtype.newbyteorder("<")).tobytes()).hexdigest()[:16]


def operation_digests(dtype: str, device: jax.Device) -> dict[str, str]:
    """The digest of the random words and of each of `OPERATIONS`, computed on this device."""
    key, index = np.array([1, 2], np.uint32), np.arange(2 * _SIDE**2, dtype=np.uint32)
    high, low = threefry(key, index, index)
    unit = high * 2.0**-32 + (low >> 11) * 2.0**-53
    a, b = ((unit - 0.5) * 2.0 ** (low % 8 - 2.0)).astype(dtype).reshape(2, _SIDE, _SIDE)

    def everything(key: Array, a: Array, b: Array) -> list[Array]:
        draws = Draws(key, jnp.int32(3), 0, a.dtype)
        words = jnp.concatenate([draws.words(_SIDE), draws.below(7, _SIDE).astype(jnp.uint32)])
        return [words, *(portable(operation)(a, b) for operation in OPERATIONS.values())]

    with jax.enable_x64(dtype == "float64"), jax.threefry_partitionable(True):
        results = jax.jit(everything)(*jax.device_put((key, a, b), device))
    return dict(zip(["random words", *OPERATIONS], map(_digest, results), strict=True))


def _bowl(x: Array) -> Array:
    return jnp.sum((x - 0.3) ** 2) + 0.7 * abs(x[0] * x[1] - x[2])


def _rugged(x: Array) -> Array:
    ripple = jnp.mean(jnp.cos(3 * x) * jnp.exp(-x / 7))
    return jnp.log1p(jnp.linalg.norm(x - 0.3)) + jnp.tanh(ripple) + (1 + x @ x) ** 0.3


def quotients(x: Array) -> Array:
    """Divisions by constants, of a vector and of scalars, as users write them."""
    return abs(x).sum() / 7 + ((x[0] - 1) / 3) ** 2 + abs(x / 11 - 0.1).max() / x.size


_TIMES, _WOBBLE = np.arange(40) / 8, (np.arange(40) * 7 % 11 - 5) / 64


def _decay(x: Array) -> Array:
    times, wobble = (jnp.asarray(each, x.dtype) for each in (_TIMES, _WOBBLE))
    return x[0] * jnp.exp(-x[1] * times) + x[2] - (3 / (1 + times) + wobble)


def searches(devices: Sequence[jax.Device]) -> dict[str, Options]:
    """The options of `minimize` for each search, by its name.

    Every algorithm runs once, without its aliases. `de` and `competitive` get less usual options,
    so that they cover operators that the others do not use.
    """
    skipped = ("auto", "relay2", "jde", "competitive")
    cases: dict[str, Options] = {n: {"algorithm": n} for n in CONSTRUCTORS if n not in skipped}
    mutations = ("target-to-pbest/1", "rand-to-best/1", "best/1")
    settings = map(algorithms.Setting, mutations, (0.6,) * 3, (0.8,) * 3, ("eigen", "exp", "bin"))
    # Many runs, so that each device gets several. Short ones, so that none reaches a round number.
    divisions: Options = {
        "fun": quotients,
        "algorithm": "der",
        "runs": 64,
        "batch_size": 64,
        "max_evals": 200,
    }
    fit: Options = {"fun": residuals(_decay), "bounds": [(0, 9), Log(0.01, 7), (-3, 4)]}
    return cases | {
        "de": {"algorithm": algorithms.avoid_large(algorithms.de(repair="redraw"))},
        "competitive": {"algorithm": algorithms.competitive(settings, repair="midpoint")},
        "coshade's restarts": {"algorithm": Resampling(name="resampling", population=64)},
        "islands": {"algorithm": algorithms.islands(algorithms.der(population=6), 3, interval=4)},
        "rewritten objective, polish": {"fun": _rugged, "algorithm": "der", "polish": True},
        "constraints, integers": {
            "algorithm": "der",
            "constraints": lambda x: 1 - x[0] * x[1],
            "integrality": [False, False, True],
        },
        "relay, constraints, differences": {
            "algorithm": algorithms.relay(gradients=False),
            "constraints": lambda x: 1 - x[0] * x[1],
            "max_evals": 300,
        },
        "relay, in a small job's kernels": {"algorithm": "relay", "batch_size": None},
        "divisions": divisions,
        "relay, residuals": fit | {"algorithm": "relay"},
        "local, residuals, differences": fit | {"algorithm": algorithms.local(gradients=False)},
        "local, residuals": fit | {"algorithm": "local"},
        "relay, constraints": {
            "algorithm": "relay",
            "constraints": [lambda x: 1 - x[0] * x[1], Constraint(jnp.sum, 3, 3)],
        },
        "debr18, wide": {
            "algorithm": "debr18",
            "runs": _WIDE,
            "batch_size": _WIDE,
            "max_evals": 100,
        },
        "divisions, on all devices": divisions | {"devices": devices},
    }


def search_digest(options: Options, dtype: str, device: jax.Device) -> str:
    fixed: Options = {
        "fun": _bowl,
        "bounds": [(-3, 4)] * 3,
        "runs": 3,
        "batch_size": 3,
        "seed": 2007,
        "max_evals": 1200,
        "dtype": dtype,
        "devices": device,
        "portable": True,
        "progress": False,
    }
    result = minimize(**(fixed | options))
    if result.stderr is None:
        return result.digest[:16]
    return result.digest[:8] + _digest(np.append(result.stderr, result.covariance))[:8]
