"""Hints: JAX primitives that tell the compiler what it may not do.

Each hint lowers in one way for the CPU and in another for other platforms.

These hints keep the bits the same on every processor. The rules in `rules.py` place them, so you
need them only in a new rule or in a function that is `already_portable`.

    flush(x)       Turns subnormals into zero. Use it on the result of arithmetic.
    flush_bits(x)  The same, for a value that arithmetic did not make, such as an input.
    fence(x)       Also keeps XLA from fusing or regrouping arithmetic across this point. Use it on
                   a product that is about to be added, or it may become a fused multiply-add.
    underflow(x)   A fence that also zeroes the smallest normal number. Use it on a product or a
                   quotient that can be that small.
    one_nan(x)     Gives every NaN the same bits. Use it before those bits can be seen.
    unshared(x)    Use it on a divisor, so that XLA does not multiply by the reciprocal instead.

These hints make CPU code faster, and do nothing on other platforms.

    materialize(x)  Computes x once and stores it. Use it on a costly value with several consumers.
    hidden(n)       Hides the origin of integers from LLVM. `loops.blend` needs it.
    split_loop(x)   Stores x only if it is large. Use it halfway along a long elementwise formula.
    either(f, g)    Runs f on a CPU, and g elsewhere. They must give the same bits.

These two look across the lanes of the enclosing `vmap`, each of which holds one run.

    count_lanes(condition)               Counts the lanes in which a condition holds. Use it for a
                                         loop test or a branch that all lanes must share.
    when(condition, compute, otherwise)  Use it for costly work that is rarely needed. A CPU skips
                                         the work if no lane needs it.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.numerics.trees import choose

T = TypeVar("T")
Unary = Callable[[Array], Array]
Hint = Callable[[ArrayLike], Array]


HINTS: list[str] = []  # the names of the primitives below
# True while `compile_for` lowers a kernel whose optimisation barriers XLA will not drop.
barriers_are_kept = ContextVar("barriers_are_kept", default=False)
# The fewest elements, over all lanes, at which storing an array pays: by a barrier, or by a copy.
WORTH_A_BARRIER, _WORTH_A_COPY = 512, 8192


def lowered_afresh(fun: Callable[..., Array]) -> Callable[..., Any]:
    """A lowering rule that traces `fun` each time, since hints depend on the compiler's options."""

    def rule(context: Any, *operands: Any) -> Any:
        return mlir.lower_fun(lambda *xs: fun(*xs), multiple_results=False)(context, *operands)

    return rule


def _primitive(name: str, cpu: Unary, elsewhere: Unary, tpu: Unary | None = None) -> Primitive:
    primitive = Primitive(f"jaxde_{name}")
    HINTS.append(primitive.name)
    primitive.def_impl(elsewhere)
    primitive.def_abstract_eval(lambda x: x)

    def off_cpu(context: Any, x: Any) -> Any:
        # Only here does code under the user's `jit` learn which device it is compiled for.
        platforms = context.module_context.platforms
        if context.avals_in[0].dtype == np.float64:
            checks.has_float64(*platforms)
        fun = tpu if tpu and "tpu" in platforms else elsewhere
        return mlir.lower_fun(fun, multiple_results=False)(context, x)

    mlir.register_lowering(primitive, off_cpu)
    mlir.register_lowering(primitive, lowered_afresh(cpu), platform="cpu")
    return primitive


def _nearly_identity(name: str, cpu: Unary, elsewhere: Unary, tpu: Unary | None = None) -> Hint:
    primitive = _primitive(name, cpu, elsewhere, tpu)
    batching.defvectorized(primitive)
    ad.deflinear2(primitive, lambda cotangent, _: [cotangent])
    return primitive.bind


def _same(x: T) -> T:
    return x


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))


def _one_nan(x: Array) -> Array:
    """Gives every NaN the same bits. XLA cannot see through the select, which makes it a fence."""
    return lax.select(lax.eq(x, x), x, lax.full_like(x, jnp.nan))


def _or_a_hidden_zero(integers: Array) -> Array:
    if not barriers_are_kept.get():
        return integers
    zero = lax.optimization_barrier(np.zeros((), integers.dtype))
    return lax.bitwise_or(integers, lax.broadcast(zero, integers.shape))


def _opaque(x: Array) -> Array:
    """With a barrier to hide a zero behind, one `or` is a fence. That is cheaper than a select."""
    if not barriers_are_kept.get():
        return _one_nan(x)
    return lax.bitcast_convert_type(_or_a_hidden_zero(_bits(x)), x.dtype)


def _zero_below(limit: ArrayLike, x: Array, on_tpu: bool) -> Array:
    """By integers alone, since most GPUs are slow in float64. The zero keeps the sign."""
    bits, sign = _bits(x), np.array(-0.0, x.dtype).view(f"u{x.dtype.itemsize}")
    is_small = lax.lt(lax.bitwise_and(bits, ~sign), np.array(limit, x.dtype).view(sign.dtype))
    if on_tpu:
        # XLA cancels bitcasts across a concatenation and loses its layout, and then a TPU's
        # compiler aborts. So the last operation must not be a bitcast.
        zero = lax.bitcast_convert_type(lax.bitwise_and(bits, sign), x.dtype)
        return lax.select(is_small, zero, x)
    kept = lax.select(is_small, lax.full_like(bits, sign), lax.full_like(bits, sign | ~sign))
    return lax.bitcast_convert_type(lax.bitwise_and(bits, kept), x.dtype)


def _zero_below_tiny(x: Array, on_tpu: bool = False) -> Array:
    return _zero_below(jnp.finfo(x.dtype).tiny, x, on_tpu)


def _zero_up_to_tiny(x: Array, on_tpu: bool = False) -> Array:
    limit = np.nextafter(np.array(jnp.finfo(x.dtype).tiny), np.array(1, x.dtype))
    return _zero_below(limit, x, on_tpu)


def _flushing(name: str, cpu: Unary, elsewhere: Callable[..., Array]) -> Hint:
    return _nearly_identity(name, cpu, elsewhere, functools.partial(elsewhere, on_tpu=True))


def _zero_up_to_tiny_on_cpu(x: Array) -> Array:
    """Before AVX-512, comparing 64-bit integers is slower than comparing floats."""
    is_small = lax.le(lax.abs(x), jnp.finfo(x.dtype).tiny)
    return lax.select(is_small, lax.mul(x, np.zeros((), x.dtype)), x)


def _through_memory(x: Array) -> Array:
    if barriers_are_kept.get():
        return lax.optimization_barrier(x)
    # By default XLA drops barriers before it fuses loops. It keeps a conditional whose test it
    # cannot see, so that serves as a barrier, at the price of a copy.
    return lax.cond(lax.optimization_barrier(True), _same, jnp.zeros_like, x)


def _through_flat_memory(x: Array) -> Array:
    if x.size < (WORTH_A_BARRIER if barriers_are_kept.get() else _WORTH_A_COPY):
        return x
    # LLVM does not vectorise a loop that overwrites its input. Storing the value flat gives it
    # another shape, so XLA does not reuse the buffer in that way.
    return _through_memory(x.ravel()).reshape(x.shape)


def _tied_to_position(x: Array) -> Array:
    """Returns x through a select that seems, to XLA, to depend on each element's position."""
    # The position must involve every axis. XLA could still find a broadcast along one left out.
    places = [lax.broadcasted_iota(jnp.int32, x.shape, axis) for axis in range(x.ndim)]
    position = functools.reduce(lax.bitwise_or, places) if places else 0
    return jnp.where(position > lax.optimization_barrier(jnp.int32(-1)), x, jnp.nan)


# XLA's CPU runtime treats subnormals as zero in hardware; other platforms are told to.
flush = _flushing("flush", _same, _zero_below_tiny)
"""Turns the subnormals in a result of arithmetic into zero. It costs nothing on a CPU."""

flush_bits = _flushing("flush_bits", _zero_below_tiny, _zero_below_tiny)
"""Turns subnormals into zero in a value that arithmetic did not make.

A CPU flushes only in arithmetic. A copy or a select would pass a subnormal's bits on unchanged.
"""

fence = _flushing("fence", _opaque, _zero_below_tiny)
"""Does what `flush` does, and keeps XLA from fusing or regrouping arithmetic across this point."""

one_nan = _nearly_identity("one_nan", _one_nan, _one_nan)
"""Gives every NaN the same bits. Processors differ in a NaN's sign and payload."""

underflow = _flushing("underflow", _zero_up_to_tiny_on_cpu, _zero_up_to_tiny)
"""A fence that also zeroes the smallest normal: processors disagree on what rounds up to it."""

unshared = _nearly_identity("unshared", _tied_to_position, _tied_to_position)
"""Hides that a divisor is a constant or a broadcast: XLA would multiply by its reciprocal."""

materialize = _nearly_identity("materialize", _through_memory, _same)
"""Computes a value once, in a loop of its own. XLA's CPU code would redo it in each consumer."""

split_loop = _nearly_identity("split_loop", _through_flat_memory, _same)
"""Cuts the loop over a large array in two. A CPU overlaps the passes of a short loop only."""


hidden = _nearly_identity("hidden", _or_a_hidden_zero, _same)
"""Keeps LLVM from knowing where some integers came from, and so from making a branch of them."""


def _over_all_lanes(primitive: Primitive) -> Hint:
    """Makes a primitive sum its operand over the lanes of a `vmap`, into one unbatched number."""

    def rule(args: Sequence[Array], axes: Sequence[int]) -> tuple[Array, None]:
        return primitive.bind(args[0].sum(axes[0], dtype=jnp.int32)), None

    batching.primitive_batchers[primitive] = rule
    return lambda condition: primitive.bind(jnp.asarray(condition, jnp.int32))


count_lanes = _over_all_lanes(_primitive("count_lanes", _same, _same))
"""Counts the lanes of the enclosing `vmap` in which a condition holds. All get the same number."""

# A conditional makes an accelerator wait for the host, which costs more than the work it skips.
# So off the CPU this count is always 1, and `when` always does the work.
_lanes_in_need = _over_all_lanes(_primitive("lanes_in_need", _same, jnp.ones_like))


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute() if condition else otherwise`, for rare conditions.

    Under `vmap`, `lax.cond` runs both branches. On a CPU, this skips the work if no lane needs it.
    """
    needed = _lanes_in_need(condition) > 0
    return lax.cond(needed, lambda: choose(condition, compute(), otherwise), lambda: otherwise)


_is_cpu = _primitive("is_cpu", jnp.ones_like, jnp.zeros_like)


def either(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *operands: Array) -> T:
    """One of two functions that give the same bits. XLA drops the other one.

    The rewrite refuses `lax.platform_dependent`, because its branches may differ.
    """
    return lax.cond(_is_cpu.bind(np.bool_(False)), on_cpu, elsewhere, *operands)


PORTABLE_MARK = "jaxde_portable"


def already_portable(fun: Callable[..., T], static: Sequence[str] = ()) -> Callable[..., T]:
    """Jits a function that places its own fences. The rewrite takes it as it is."""

    def marked(*args: Any, **kwargs: Any) -> T:
        return fun(*args, **kwargs)

    marked.__name__ = f"{PORTABLE_MARK}_{fun.__name__}"
    marked.__doc__ = fun.__doc__
    marked.__signature__ = inspect.signature(fun)  # type: ignore[attr-defined]
    return jax.jit(marked, static_argnames=static)
