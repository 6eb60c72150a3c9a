"""Seeded random expressions, made of every kind of operation that the rewrite covers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy import linalg, special, stats

import jaxde

MATRIX = np.linspace(-0.3, 0.4, 36).reshape(6, 6)

# Each maps two vectors of size about 1 to a third, smoothly, so that rounding errors stay small.
STEPS = [
    lambda a, b: a * b + 0.3 * a,
    lambda a, b: (a - b + 0.1 + 0.2) / 3,
    lambda a, b: a / (1 + b**2),
    lambda a, b: jnp.sqrt(1 + a * a) - lax.rsqrt(2 + b**4),
    lambda a, b: (1 + a**2) ** jnp.tanh(b),
    lambda a, b: jnp.exp(-(a**2)) + jnp.expm1(jnp.sin(b)),
    lambda a, b: jnp.log(2 + jnp.cos(a)) * jnp.log1p(b**2),
    lambda a, b: jnp.tan(jax.nn.sigmoid(a)) + jnp.arctan(b),
    lambda a, b: jnp.arctan2(a, 1 + b**2),
    lambda a, b: a * jnp.mean(b) + jnp.prod(jnp.cos(a)) + jnp.var(b),
    lambda a, b: jnp.cumsum(a) / 3 + jnp.cumprod(jnp.tanh(b)),
    lambda a, b: a / jnp.linalg.norm(jnp.append(b, 1)) + jnp.dot(a, b) / 9,
    lambda a, b: MATRIX.astype(a.dtype) @ a + jnp.outer(a, b).sum(0) / 9,
    lambda a, b: jnp.sort(a)[::-1] + jnp.maximum(b, a.min()) + jnp.roll(abs(b), 1),
    lambda a, b: a.at[jnp.array([0, 0, 2])].add(b[:3]),
    lambda a, b: jax.jit(jax.nn.softplus)(a) + jax.nn.relu(b) + jax.nn.softmax(a),
    lambda a, b: lax.scan(lambda c, v: (0.5 * c + v * b[0], c), a[0], b)[1],
    lambda a, b: lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 0.3 * c[1] + b), (0, a))[
        1
    ],
    lambda a, b: lax.cond(a[0] > 0, lambda: a[0] * jnp.sin(b), lambda: a[0] * b),
]


def _kernel(a):
    return jnp.exp(-((a[:, None] - a) ** 2)) / 3 + jnp.eye(6, dtype=a.dtype)


def _key(n):
    return random.wrap_key_data(np.array([n, 7], np.uint32), impl="threefry2x32")


# These take longer to compile, so an expression has only one of them.
LONG_STEPS = [
    lambda a, b: jnp.sinh(jnp.tanh(a)) / jnp.cosh(b) + jnp.arcsinh(a) - jnp.arccosh(2 + b**2),
    lambda a, b: (
        jnp.arctanh(jnp.cos(a) / 2) + jnp.arcsin(b / (2 + b**2)) * jnp.arccos(jnp.sin(a) / 2)
    ),
    lambda a, b: special.gammaln(1.2 + jnp.sin(a)) + special.digamma(1 + b**2) - jnp.cbrt(1 + a**2),
    lambda a, b: special.erfinv(special.erf(a) / 2) + special.erfc(b) * stats.norm.cdf(a),
    lambda a, b: linalg.cho_solve(linalg.cho_factor(_kernel(a)), b),
    lambda a, b: jnp.linalg.solve(_kernel(a)[::-1], b) + jnp.linalg.slogdet(_kernel(b))[1] / 2,
    lambda a, b: abs(jnp.exp(1j * a) / (2 + 1j * b) ** 0.7) + jnp.log(1 + jnp.sqrt(a + 2j)).imag,
    lambda a, b: jnp.fft.irfft(jnp.fft.rfft(a) * jnp.fft.fft(b, 7)[:4], 6) / 6,
    lambda a, b: (
        jnp.convolve(a, b[:3], "same") + lax.reduce_window(b, 0.0, lax.add, (3,), (1,), "SAME")
    ),
    lambda a, b: (
        a * random.uniform(_key(1), (6,), a.dtype) + b * random.normal(_key(2), (), a.dtype)
    ),
    lambda a, b: jnp.tanh(jnp.outer(jnp.tile(a, 9), b) @ jnp.outer(a, jnp.tile(b, 7))).mean(1)[:6],
    lambda a, b: jnp.diag(jnp.diag(a) + jnp.outer(a, b)) + jnp.linalg.qr(_kernel(b))[1][0],
]
FIRST_LONG = 100  # seeds from here on take the long steps in turn
LONG_SEEDS = range(FIRST_LONG, FIRST_LONG + len(LONG_STEPS))


def expression(seed):
    if seed >= FIRST_LONG:
        short, long = STEPS[seed % 9], LONG_STEPS[(seed - FIRST_LONG) % len(LONG_STEPS)]
        return lambda x: jnp.sum(long(short(x, jnp.flip(x) / 2) / 2, jnp.roll(x, 2)))

    def fun(x):
        rng, values = np.random.default_rng(seed), [x, jnp.flip(x) / 2]
        for k in [
            2 * seed % len(STEPS),
            (2 * seed + 1) % len(STEPS),
            *rng.integers(len(STEPS), size=2),
        ]:
            values.append(STEPS[k](values[-1], values[rng.integers(len(values))]))
        return jnp.sum(values[-1])

    return fun


def objective(seed):
    """An expression as users end one: scaled by a constant, and by a number that all runs share."""
    inner = expression(seed)
    return lambda x, scale: inner(x) / (3 + 4 * seed) + x[0] / scale


def wrong_values(seed, dtype, **options):
    """How many runs of `minimize` report another value than one operation at a time gives."""
    fun = objective(seed)
    options = {"algorithm": "der", "runs": 24, "max_evals": 200, "portable": True} | options
    result = jaxde.minimize(fun, [(-1, 1)] * 6, args=(1.7,), dtype=dtype, **options)
    with jax.enable_x64(dtype == "float64"), jax.disable_jit():
        # Operands of the full shape leave each division nothing to share.
        expected = jax.vmap(jaxde.portable(fun))(result.x, np.full(len(result.x), 1.7, dtype))
    return int(np.sum(result.fun != np.asarray(expected))), result
