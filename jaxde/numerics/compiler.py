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
# `stored` then needs no copy. XLA makes one kernel of a tiny loop, which fails on a barrier.
_KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}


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


def compile_for(
    platform: str, lower: Callable[[], Any], *, keep_barriers: bool, is_shallow: bool
) -> Any:
    """`lower` must trace afresh on each call."""
    if platform != "cpu":
        return lower().compile()
    wanted = _WIDE_VECTORS | (_OLDER_EMITTERS if is_shallow else {})
    options = {option: value for option, value in wanted.items() if _is_known(option, value)}
    token = barriers_are_kept.set(True)
    try:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # another XLA may not allow it
            if keep_barriers:
                return lower().compile(options | _KEEP_BARRIERS)
    finally:
        barriers_are_kept.reset(token)
    return lower().compile(options)
