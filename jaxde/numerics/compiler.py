"""Compiling our own kernels, with the options that pay on a CPU. None of them changes a bit."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jaxde.numerics.hints import barriers_are_kept

Options = dict[str, Any]  # JAX's own type for them leaves out the integers that XLA accepts

_WIDE_VECTORS: Options = {"xla_cpu_prefer_vector_width": 512}
# XLA's older code generators compile a third faster, but on a deep expression they can take
# exponential time and memory.
_OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}
_DROPS_BARRIERS = "cse_barrier_expander"  # without this pass, `materialize` needs no copy
# This pass makes tiny loops faster, but it fails to compile one that holds a barrier.
_JOINS_TINY_LOOPS = "small-while-loop-hoisting"


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this version of XLA accepts an option. Options come and go between versions."""
    here = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    lowered = jax.jit(lambda x: x, out_shardings=here).lower(np.int32(0))
    try:
        lowered.compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _known(options: Options) -> Options:
    return {option: value for option, value in options.items() if _is_known(option, value)}


def compile_plainly(lowered: Lowered) -> Compiled:
    """Compiles for the CPU, without LLVM's optimisations, whatever XLA_FLAGS asks for."""
    options: Options = {"xla_backend_optimization_level": 0, "xla_cpu_enable_fast_math": False}
    return lowered.compile(options)


def compile_for(
    platform: str,
    lower: Callable[[], Lowered],
    *,
    keep_barriers: bool,
    is_shallow: bool,
    is_narrow: bool,
) -> Compiled:
    """Compiles a kernel. The three flags matter only on a CPU.

    Args:
        platform: the platform of the devices that will run it.
        lower: lowers the kernel. It must trace afresh on each call, because the hints lower
            differently when barriers are kept.
        keep_barriers: whether to keep XLA from dropping optimisation barriers, so that
            `materialize` needs no copy.
        is_shallow: whether the expressions are short enough for XLA's older code generators.
        is_narrow: whether there are so few lanes that XLA may take a loop for a tiny one.
    """
    if platform != "cpu":
        return lower().compile()
    options = _known(_WIDE_VECTORS | (_OLDER_EMITTERS if is_shallow else {}))
    passes = ",".join([_DROPS_BARRIERS, _JOINS_TINY_LOOPS] if is_narrow else [_DROPS_BARRIERS])
    token = barriers_are_kept.set(True)
    try:
        # A wide kernel can hold a tiny loop too. It then fails here, and is compiled again below.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if keep_barriers:
                return lower().compile(options | {"xla_disable_hlo_passes": passes})
    finally:
        barriers_are_kept.reset(token)
    return lower().compile(options)
