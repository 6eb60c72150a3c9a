"""Compiling our own kernels, with the options that pay on a CPU. None of them changes a bit."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.numerics.hints import barriers_are_kept

_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# They compile a third faster, but can take exponential time and memory on a deep expression.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_DROPS_BARRIERS = "cse_barrier_expander"  # without this pass, `materialize` needs no copy
_JOINS_TINY_LOOPS = "small-while-loop-hoisting"  # it pays, but fails on a barrier in such a loop


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    here = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    lowered = jax.jit(lambda x: x, out_shardings=here).lower(np.int32(0))
    try:
        lowered.compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _known(options: dict[str, Any]) -> dict[str, Any]:
    return {option: value for option, value in options.items() if _is_known(option, value)}


def compile_plainly(lowered: Any) -> Any:
    """For the CPU, without LLVM's optimisations, whatever XLA_FLAGS asks for."""
    return lowered.compile({"xla_backend_optimization_level": 0, "xla_cpu_enable_fast_math": False})


def compile_for(
    platform: str,
    lower: Callable[[], Any],
    *,
    keep_barriers: bool,
    is_shallow: bool,
    is_narrow: bool,
) -> Any:
    """`lower` must trace afresh on each call."""
    if platform != "cpu":
        return lower().compile()
    options = _known(_WIDE_VECTORS | (_OLDER_EMITTERS if is_shallow else {}))
    passes = ",".join([_DROPS_BARRIERS, _JOINS_TINY_LOOPS] if is_narrow else [_DROPS_BARRIERS])
    token = barriers_are_kept.set(True)
    try:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a tiny loop after all
            if keep_barriers:
                return lower().compile(options | {"xla_disable_hlo_passes": passes})
    finally:
        barriers_are_kept.reset(token)
    return lower().compile(options)
