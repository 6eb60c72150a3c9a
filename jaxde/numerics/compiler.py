"""Compiling our own kernels, with the options that pay on a CPU. None of them changes a bit."""

import functools
from typing import Any

import jax
import numpy as np

from jaxde.numerics.hints import barriers_are_kept

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # so that `stored` needs no copy
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile a third faster
}


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go between versions."""
    try:
        _compile_nothing(_CPU_OPTIONS)
        return _CPU_OPTIONS
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in _CPU_OPTIONS.items() if name not in str(error)}
    try:
        _compile_nothing(known)
        return known
    except jax.errors.JaxRuntimeError:
        return {}


def _compile_nothing(options: dict[str, Any]) -> None:
    here = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    jax.jit(lambda x: x, out_shardings=here).lower(np.int32(0)).compile(options)


def compile_for(platform: str, jitted: Any, *args: Any) -> Any:
    options = _known_options() if platform == "cpu" else {}
    token = barriers_are_kept.set("xla_disable_hlo_passes" in options)
    try:
        return jitted.lower(*args).compile(options)
    finally:
        barriers_are_kept.reset(token)
