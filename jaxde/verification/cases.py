"""The fixed operations and searches. Their inputs come from integer arithmetic alone."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import algorithms
from jaxde.algorithms.registry import CONSTRUCTORS
from jaxde.algorithms.resampling import Resampling
from jaxde.batch.minimize import minimize
from jaxde.numerics.arithmetic import matrix_product
from jaxde.numerics.program import portable
from jaxde.numerics.words import threefry
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import mutate
from jaxde.operators.repair import mirror
from jaxde.space.fitness import Fitness

_SIDE = 40

# Later entries build on earlier ones, so the first that differs is the cause.
OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "add": lambda a, b: a + b + 0.1 + 0.2,
    "multiply": lambda a, b: a * b,
    "multiply, then add": lambda a, b: a * b + a,
    "divide": lambda a, b: jax.vmap(portable(lambda x: x / 3))(a) + a / b,
    "sqrt": lambda a, b: jnp.sqrt(abs(a)),
    "underflow": lambda a, b: a * float(jnp.finfo(a.dtype).tiny) / b,
    "round": lambda a, b: jnp.round(a) + jnp.floor(b) + a % b,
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
}


def _digest(values: Any) -> str:
    array = np.asarray(values)
    array = np.where(array != array, np.nan, array) if array.dtype.kind == "f" else array
    return hashlib.sha256(array.astype(array.dtype.newbyteorder("<")).tobytes()).hexdigest()[:16]


def operation_digests(dtype: str, device: Any) -> dict[str, str]:
    key, index = np.array([1, 2], np.uint32), np.arange(2 * _SIDE**2, dtype=np.uint32)
    high, low = threefry(key, index, index)
    unit = high * 2.0**-32 + (low >> 11) * 2.0**-53
    a, b = ((unit - 0.5) * 2.0 ** (low % 8 - 2.0)).astype(dtype).reshape(2, _SIDE, _SIDE)

    def everything(key: Any, a: Any, b: Any) -> list[Any]:
        draws = Draws(key, jnp.int32(3), 0, a.dtype)
        words = jnp.concatenate([draws.words(_SIDE), draws.below(7, _SIDE).astype(jnp.uint32)])
        return [words, *(portable(operation)(a, b) for operation in OPERATIONS.values())]

    with jax.enable_x64(dtype == "float64"):
        results = jax.jit(everything)(*jax.device_put((key, a, b), device))
    return dict(zip(["random words", *OPERATIONS], map(_digest, results), strict=True))


def _bowl(x: Any) -> Any:
    return jnp.sum((x - 0.3) ** 2) + 0.7 * abs(x[0] * x[1] - x[2])


def _rugged(x: Any) -> Any:
    ripple = jnp.mean(jnp.cos(3 * x) * jnp.exp(-x / 7))
    return jnp.log1p(jnp.linalg.norm(x - 0.3)) + jnp.tanh(ripple) + (1 + x @ x) ** 0.3


def quotients(x: Any) -> Any:
    """Divisions by constants, of a vector and of scalars, as users write them."""
    return abs(x).sum() / 7 + ((x[0] - 1) / 3) ** 2 + abs(x / 11 - 0.1).max() / x.size


def searches(devices: Sequence[Any]) -> dict[str, dict[str, Any]]:
    """Options of `minimize`. Aliases are left out, and `de` and `competitive` get rarer options."""
    skipped = ("auto", "jde", "competitive")
    cases: dict[str, Any] = {n: {"algorithm": n} for n in CONSTRUCTORS if n not in skipped}
    mutations = ("target-to-pbest/1", "rand-to-best/1", "best/1")
    settings = map(algorithms.Setting, mutations, (0.6,) * 3, (0.8,) * 3, ("eigen", "exp", "bin"))
    # The runs are many and short, so that each device has several and no value is a round number.
    divisions = {
        "fun": quotients,
        "algorithm": "der",
        "runs": 64,
        "batch_size": 64,
        "max_evals": 200,
    }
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
        "divisions": divisions,
        "divisions, on all devices": divisions | {"devices": devices},
    }


def search_digest(options: dict[str, Any], dtype: str, device: Any) -> str:
    fixed: dict[str, Any] = {
        "fun": _bowl,
        "bounds": [(-3, 4)] * 3,
        "runs": 3,
        "batch_size": 3,
        "seed": 2007,
    }
    how: dict[str, Any] = {
        "max_evals": 1200,
        "dtype": dtype,
        "devices": device,
        "portable": True,
        "progress": False,
    }
    return minimize(**(fixed | how | options)).digest[:16]
