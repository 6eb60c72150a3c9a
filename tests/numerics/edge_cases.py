"""A call of each covered primitive."""

import functools

import equinox
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from equinox import internal as eqxi
from jax import lax, random
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import primitives
from jax.extend.random import threefry2x32_p
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numerics.edge_values import Case, extreme_rows, long_rows, matrices, rows


def _of_lax(names, *rest):
    return {name: Case(getattr(lax, name), *rest) for name in names.split()}


def _last(x):
    return x.ndim - 1


def _reduction(fun):
    return lambda x: fun(x, tuple(range(x.ndim))[-1:])


def _cumulative(fun):
    return lambda x: [fun(x, _last(x), reverse) for reverse in (False, True)]


PLACES = np.array([2, 0, 2, 9])  # one is repeated, and one is outside


def _scatter(method):
    def fun(x, new):
        places = PLACES[: x.shape[-1]]
        return [
            getattr(x.at[..., places], method)(new[..., : len(places)], mode=mode)
            for mode in ("drop", "clip")
        ]

    return Case(fun, rows, "fcib")


def _overlapping(x, new):
    """Two windows that overlap, with their axes before that of the indices."""
    numbers = lax.ScatterDimensionNumbers((0, 1), (), (1,))
    updates = jnp.stack([new[:, :2], new[:, 2:]], -1)
    return lax.scatter(x, np.array([[0], [1]]), updates, numbers)


def _segments(x):
    places = np.zeros(len(x), np.int32)
    return [jax.ops.segment_sum(x, places, count, mode="drop") for count in (0, 2)]


def _window(x, start, combine):
    if x.dtype.kind == "i" and start:
        start = np.iinfo(x.dtype).max if start > 0 else np.iinfo(x.dtype).min
    sizes = [1] * (x.ndim - 1) + [3] * (x.ndim > 0)
    return [
        lax.reduce_window(x, np.array(start, x.dtype), combine, sizes, [1] * x.ndim, padding)
        for padding in ("SAME", "VALID")
    ]


def _pool(x):
    return _window(x, -np.inf, lax.max)


def _convolve(x, kernel, padding):
    one = functools.partial(lax.conv, window_strides=[1], padding=[(padding, padding)])
    return lax.map(lambda pair: one(*pair), (x[:, None, None], kernel[:, None, None, :3]))


def _keys(x):
    seeds = jnp.ravel(x).astype(np.uint32)
    return jax.vmap(random.key)(seeds).reshape(x.shape)


def _with_keys(fun):
    return Case(lambda x: jax.vmap(fun)(_keys(x).ravel()), kinds="i")


def _everywhere(kind):
    mesh = Mesh(np.array(jax.devices()[:1]), ["device"], axis_types=(kind,))
    return NamedSharding(mesh, PartitionSpec())


def _wide(x):
    return jax.dtypes.canonicalize_dtype(np.complex128 if x.dtype.kind == "c" else np.float64)


def _narrow(x):
    return x.astype({"c": np.complex64, "f": np.float32, "i": np.int8}[x.dtype.kind])


def _solve(a, b):
    return [
        lax.linalg.triangular_solve(a, b, left_side=side, lower=side, conjugate_a=side)
        for side in (True, False)
    ]


def _buffered(x):
    def step(carry):
        return carry[0] + 1, carry[1].at[carry[0]].set(-x[0])

    options = {"max_steps": 2, "kind": "lax", "buffers": lambda carry: carry[1]}
    return eqxi.while_loop(lambda carry: carry[0] < 2, step, (0, x), **options)[1]


def _lineax(a, b):
    def solve(pair):
        a, b = pair
        return lineax.linear_solve(lineax.DiagonalLinearOperator(a), b, throw=False).value

    return lax.map(solve, (a, b))


_UNARY = """abs acos acosh asin asinh atan atanh cbrt ceil clz conj cos cosh digamma erf erf_inv
erfc exp exp2 expm1 floor imag is_finite lgamma log log1p logistic neg population_count real rsqrt
sign sin sinh sqrt square stop_gradient tan tanh optimization_barrier"""
_BINARY = """add atan2 complex div eq ge gt le lt max min mul mulhi ne nextafter pow rem shift_left
shift_right_arithmetic shift_right_logical sub"""
_REDUCTIONS = "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or reduce_xor"

# A name is that of a primitive. What follows a slash tells several cases of it apart.
CASES = {
    **_of_lax(f"{_UNARY} {_BINARY} clamp"),
    **{n: Case(getattr(lax, f"bitwise_{n}"), kinds="ib") for n in ("and", "or", "xor", "not")},
    **{
        p.name: Case(lambda a, b, p=p: p.bind(a, b), kinds="f")
        for p in (lax.eq_to_p, lax.le_to_p, lax.lt_to_p)
    },
    "add_any": Case(lambda a, b: primitives.add_jaxvals_p.bind(a, b)),
    "add/constant": Case(lambda x: [x + 0, x + -0.0, x - 0, 0 - x, x + 1, 2 - x]),
    "add/real": Case(
        lambda z: [z + z.real, z.real + 2j, z - z.real.astype(z.dtype).conj()], kinds="c"
    ),
    "add/filled": Case(lambda z: z + jnp.ones_like(z), kinds="c"),
    "mul/real": Case(lambda z: [z * z.real, 1j * z.real, 2 * (z.real + 0j)], kinds="c"),
    "mul/constant": Case(lambda x: [x * 0, -1 * x, 3 * x, x * x]),
    "mul/one": Case(lambda x: x * 1),
    "mul/out_dtype": Case(
        lambda a, b: (
            [lax.mul(_narrow(a), _narrow(b), out_dtype=t) for t in (a.dtype, _wide(a))]
            + [lax.mul(a, b, out_dtype=_narrow(a).dtype)]
        )
    ),
    "div/constant": Case(lambda x: [x / 1, x / -2], kinds="fc"),
    **{
        f"{f.__name__[:3]}/constant": Case(
            lambda x, f=f: [
                f(*pair) for c in (0.0, -0.0, 1.0, np.nan) for pair in ((x, c), (c, x))
            ],
            kinds="f",
        )
        for f in (jnp.maximum, jnp.minimum)
    },
    "integer_pow": Case(lambda x: [lax.integer_pow(x, n) for n in (0, 1, 2, 3, 6)]),
    "integer_pow/negative": Case(lambda x: [lax.integer_pow(x, n) for n in (-1, -2)], kinds="fc"),
    "pow/constant": Case(lambda x: [x**0.5, x**2.0, x**-1.0, x**0.0, 2.0**x], kinds="fc"),
    "pow/whole": Case(
        lambda x: lax.pow(
            x[..., None], np.array([-9, -1, 0, 2, 9], np.int32).reshape(*[1] * x.ndim, 5)
        ),
        kinds="fc",
    ),
    "one_minus_square": Case(
        lambda x: jax.jvp(jnp.tanh, [jnp.clip(x, -1, 1)], [jnp.ones_like(x)])[1], kinds="f"
    ),
    "polygamma": Case(lambda x: lax.polygamma(x.dtype.type(1), x)),
    "round": Case(lambda x: [lax.round(x, method) for method in lax.RoundingMethod]),
    "reduce_precision": Case(lambda x: lax.reduce_precision(x, 5, 10)),
    "convert_element_type": Case(
        lambda x: [lax.convert_element_type(x, t) for t in (bool, np.complex64, _wide(x))],
        kinds="fcib",
    ),
    "convert_element_type/real": Case(
        lambda x: [x.astype(t) for t in (np.int32, np.uint8, np.float32)], kinds="fib"
    ),
    "bitcast_convert_type": Case(
        lambda x: lax.bitcast_convert_type(x, np.int32 if x.dtype.kind == "f" else np.float32),
        kinds="fi",
    ),
    # Reductions
    **{n: Case(_reduction(getattr(lax, n)), rows, "fcib") for n in _REDUCTIONS.split()},
    **{
        f"{n}/long": Case(_reduction(getattr(lax, n)), long_rows, "f")
        for n in _REDUCTIONS.split()[:4]
    },
    **{
        f"{n}/extreme": Case(_reduction(getattr(lax, n)), extreme_rows, "f")
        for n in _REDUCTIONS.split()[:2]
    },
    **{
        n: Case(_cumulative(getattr(lax, n)), rows)
        for n in ("cumsum", "cumprod", "cummax", "cummin")
    },
    "cumlogsumexp": Case(_cumulative(lax.cumlogsumexp), rows, "f"),
    **{
        f"{n}/extreme": Case(lambda x, n=n: getattr(lax, n)(x[:, :4], 1), extreme_rows, "f")
        for n in ("cumsum", "cumprod")
    },
    "argmax": Case(lambda x: lax.argmax(x, _last(x), np.int32), rows),
    "argmin": Case(lambda x: lax.argmin(x, _last(x), np.int32), rows),
    "top_k": Case(lambda x: lax.top_k(x, min(3, *x.shape[-1:])), rows, "fi"),
    "sort": Case(lambda a, b: [lax.sort((a, b), num_keys=n) for n in (1, 2)], rows),
    "sort/unstable": Case(lambda x: jnp.argsort(x, stable=False), long_rows, "fi"),
    # Updates by index
    "scatter": _scatter("set"),
    "scatter/windows": Case(_overlapping, rows),
    "scatter-add": _scatter("add"),
    "scatter-add/segments": Case(_segments, rows),
    "scatter-sub": _scatter("subtract"),
    "scatter-mul": _scatter("multiply"),
    "scatter-max": _scatter("max"),
    "scatter-min": _scatter("min"),
    # Linear algebra
    "dot_general": Case(lambda a, b: jnp.einsum("...i,...i", a, b), rows),
    "dot_general/long": Case(lambda a, b: a[:20] @ b[:20].T, long_rows, "f"),
    "dot_general/outer": Case(
        lambda a, b: lax.dot_general(a[:20], b[:20], (((), ()), ((), ()))), rows
    ),
    "dot_general/wider": Case(
        lambda a, b: jnp.vecdot(_narrow(a), _narrow(b), preferred_element_type=_wide(a)), rows
    ),
    "dot_general/algorithm": Case(
        lambda a, b: jnp.vecdot(_narrow(a) / 3, _narrow(b), precision="BF16_BF16_F32"), rows, "f"
    ),
    "cholesky": Case(lambda a: lax.linalg.cholesky(a, symmetrize_input=False), matrices, "fc"),
    "lu": Case(lax.linalg.lu, matrices, "fc"),
    "lu_pivots_to_permutation": Case(
        lambda x: lax.linalg.lu_pivots_to_permutation(x.astype(np.int32) % 4, 4), rows, "i"
    ),
    "triangular_solve": Case(_solve, matrices, "fc"),
    "custom_linear_solve": Case(
        lambda a, b: lax.custom_linear_solve(lambda x: a * x, b, lambda _, y: y / a), kinds="f"
    ),
    "qr": Case(lax.linalg.qr, matrices, "fc"),
    "geqrf": Case(lambda a: jnp.linalg.qr(a, "raw"), matrices, "fc"),
    "householder_product": Case(
        lambda a, b: lax.linalg.householder_product(a, b.sum(-1)), matrices, "fc"
    ),
    "ormqr": Case(lambda a, b: lax.linalg.ormqr(a, b.sum(-1), b), matrices, "fc"),
    # Transforms and windows
    "fft": Case(lambda z: [jnp.fft.fft(z), jnp.fft.ifft(z)], rows, "c"),
    "fft/to_real": Case(lambda z: jnp.fft.irfft(z), rows, "c"),
    "fft/real": Case(lambda x: jnp.fft.rfft(x), rows, "f"),
    "conv_general_dilated": Case(lambda x, kernel: _convolve(x, kernel, 0), rows),
    "conv_general_dilated/padded": Case(lambda x, kernel: _convolve(x, kernel, 2), rows, "f"),
    "reduce_window_sum": Case(lambda x: _window(x, 0, lax.add), rows),
    "reduce_window_max": Case(_pool, rows),
    "reduce_window_min": Case(lambda x: _window(x, np.inf, lax.min), rows),
    "select_and_gather_add": Case(
        lambda x, t: jax.jvp(lambda x: _pool(x), [_narrow(x)], [_narrow(t)])[1], rows, "f"
    ),
    "select_and_scatter_add": Case(lambda x, t: jax.vjp(lambda x: _pool(x)[0], x)[1](t), rows, "f"),
    # Moving data
    "broadcast_in_dim": Case(lambda x: lax.broadcast(x, [2])),
    "concatenate": Case(lambda x: lax.concatenate([x, x], 0)),
    "copy": Case(lambda x: jnp.copy(x)),
    "device_put": Case(lambda x: jax.device_put(x)),
    "dynamic_slice": Case(lambda x: lax.dynamic_slice_in_dim(x, jnp.argmax(x == 1), len(x) // 2)),
    "dynamic_update_slice": Case(lambda x: lax.dynamic_update_slice_in_dim(x, x[::2], 99, 0)),
    "gather": Case(lambda x: x.at[..., PLACES].get(mode="fill"), rows),
    "iota": Case(lambda x: lax.iota(x.dtype, x.size)),
    "name": Case(lambda x: checkpoint_name(x, "x")),
    "pad": Case(lambda x: lax.pad(x, x.dtype.type(-0.0), [(1, 2, 1)] * x.ndim)),
    "reshape": Case(lambda x: lax.reshape(x, [1, x.size])),
    "reshard": Case(lambda x: jax.sharding.reshard(x, _everywhere(AxisType.Explicit))),
    "rev": Case(lambda x: jnp.flip(x)),
    "select_n": Case(lambda a, b: lax.select_n(a == b, a, b)),
    "sharding_constraint": Case(
        lambda x: lax.with_sharding_constraint(x, _everywhere(AxisType.Auto))
    ),
    "slice": Case(lambda x: lax.slice_in_dim(x, 0, None, 2)),
    "split": Case(lambda x: lax.split(x, [0, len(x)])),
    "squeeze": Case(lambda x: lax.squeeze(x[None], [0])),
    "stack": Case(lambda x: jnp.stack([x, x])),
    "tile": Case(lambda x: jnp.tile(x, 2)),
    "transpose": Case(lambda x: x.T, rows),
    "unstack": Case(lambda x: jnp.unstack(x, axis=-1), rows),
    "empty": Case(lambda x: lax.empty(x.shape, x.dtype)[:0]),  # its values are not defined
    "empty2": Case(
        lambda x: lax.broadcast(
            primitives.empty2_p.bind(dtype=x.dtype, memory_space=jax.memory.Space.Device), [0]
        )
    ),
    "debug_callback": Case(lambda x: (jax.debug.callback(id, x), x)[1], kinds="f"),
    "debug_print": Case(lambda x: (jax.debug.print("{}", x[:0]), x)[1], kinds="f"),
    **dict.fromkeys(
        ["platform_index", "platform_dependent"],
        Case(lambda x: lax.platform_dependent(x, cpu=jnp.negative, default=jnp.square)),
    ),
    # jax.random
    **dict.fromkeys(["random_seed", "random_unwrap"], _with_keys(random.key_data)),
    "random_wrap": _with_keys(lambda key: random.bits(random.key_data(key))),
    "random_clone": _with_keys(lambda key: random.key_data(random.clone(key))),
    "random_fold_in": _with_keys(lambda key: random.key_data(random.fold_in(key, 7))),
    "random_split": _with_keys(lambda key: [random.key_data(random.split(key, n)) for n in (0, 3)]),
    "random_bits": _with_keys(
        lambda key: [random.bits(key, n, np.uint8) for n in ((), (0,), (5,))]
    ),
    "random_gamma": Case(lambda x: random.gamma(random.key(0), abs(x), dtype=x.dtype), kinds="f"),
    "threefry2x32": Case(
        lambda a, b: threefry2x32_p.bind(*(x.astype(np.uint32) for x in (a, b, b, a))), kinds="i"
    ),
    "iota_2x32_shape": _with_keys(
        lambda key: jax.extend.random.threefry_prng_impl.random_bits(
            random.key_data(key), 32, (2, 3)
        )
    ),
    # equinox and lineax
    "nonbatchable": Case(lambda x: eqxi.nonbatchable(x), kinds="f"),
    "nondifferentiable_backward": Case(lambda x: eqxi.nondifferentiable_backward(x), kinds="f"),
    "nontraceable": Case(lambda x: eqxi.nontraceable(x), kinds="f"),
    "unvmap_all": Case(lambda x: eqxi.unvmap_all(x), kinds="b"),
    "unvmap_any": Case(lambda x: eqxi.unvmap_any(x), kinds="b"),
    "unvmap_max": Case(lambda x: eqxi.unvmap_max(jnp.append(x, 0)), kinds="i"),
    "select_if_vmap": Case(lambda x: eqxi.select_if_vmap_p.bind(jnp.array(True), x, -x), kinds="f"),
    "maybe_set": Case(_buffered, rows, "f"),
    "vprim": Case(lambda x: jax.vmap(_buffered)(x), rows, "f"),
    "pure_callback": Case(lambda x: equinox.error_if(x, (x != x) & (x == x), "never"), kinds="f"),
    "linear_solve": Case(_lineax, rows, "f"),
}
