"""Devices and cores, and how many lanes suit them."""

import contextlib
import math
import os
import platform
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.backend import backends
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.engine import cgroups, memory
from jaxde.numerics.precision import float_type
from jaxde.version import STREAM, __version__

# The largest array of a generation, over all lanes of one core, should be no larger than this.
_CACHE_BYTES = 2**18
# An accelerator must have room for this many arrays of the largest size at once.
_WORKING_ARRAYS = 32
_MOST_LANES = 2**16
_FEW_ROUNDS = 8  # a job that fills the lanes at most this often gets a width of its own
_RUNS_PER_LANE = 64  # with fewer, the lanes that idle at a job's end cost too much
_DESCENTS_PER_LANE = 24  # likewise, but runs keep coming back to that stage


def resolve_devices(
    devices: jax.Device | Sequence[jax.Device] | str | int | None,
) -> list[jax.Device]:
    """This process's devices: all, those of a platform, the first few, or those given."""
    if devices is None or isinstance(devices, str):
        try:
            default = jax.default_device.value if devices is None else devices
            if isinstance(default, jax.Device):
                return [default]
            return jax.local_devices(backend=default)
        except RuntimeError as error:
            raise ValueError(f"devices={devices!r}: {error}") from None
    if type(devices) is int and 0 < devices <= jax.local_device_count():
        return jax.local_devices()[:devices]
    given: list[jax.Device] = (
        list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    )
    if all(isinstance(device, jax.Device) for device in given):
        own = [device for device in given if device.process_index == jax.process_index()]
        if len({device.platform for device in own}) == 1:
            return list(dict.fromkeys(own))
    raise ValueError(
        "devices must be JAX devices of one platform, a platform's name, or a number up to "
        f"{jax.local_device_count()}, not {devices!r}"
    )


def cpu() -> jax.Device | None:
    """The first CPU device, or None if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def by_default(device: jax.Device | None) -> contextlib.AbstractContextManager[None]:
    """Keeps JAX's work on this device. The first array on a GPU would claim most of its memory."""
    is_there = device is None or device == resolve_devices(None)[0]
    # JAX traces a function anew under another setting, even if that names the same device.
    return contextlib.nullcontext() if is_there else jax.default_device(device)


def lowering_platform(device: jax.Device) -> str:
    """Every GPU calls its platform "gpu", but JAX lowers for each maker's by its own name."""
    if device.platform != "gpu":
        return device.platform
    return next((name for name in ("rocm", "oneapi") if name in backends()), "cuda")


def float_types(dtype: DTypeLike | None, device: jax.Device) -> list[np.dtype]:
    """The precisions to try, the preferred one first."""
    if dtype is None:
        lacks = device.platform.lower() in checks.WITHOUT_FLOAT64
        return [float_type(each) for each in ([np.float32] if lacks else [np.float64, np.float32])]
    if float_type(dtype) == np.float64:
        checks.has_float64(device.platform)
    return [float_type(dtype)]


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([count or 1, *map(math.ceil, cgroups.cpu_limits())])


def describe() -> dict[str, str | int]:
    device = jax.local_devices()[0]
    return {
        "jaxde": __version__,
        "stream": STREAM,
        "jax": jax.__version__,
        "Python": platform.python_version(),
        "device": f"{device.device_kind} ({platform.machine()})",
        "devices": jax.device_count(),
        "cores": cores(),
    }


def most_lanes(per_lane: int, stored: int, device: jax.Device) -> int:
    """How many lanes are likely to fit a CPU's cache, or an accelerator's memory.

    `per_lane` is the bytes of one run's largest array in a step. `stored` is those that a run keeps
    but seldom reads: its record, and the path of a loop that its gradient walks back.
    """
    if device.platform == "cpu":
        fitting = _CACHE_BYTES // (per_lane + stored // 64)
    else:
        fitting = memory.room(device) // (_WORKING_ARRAYS * per_lane + 4 * stored)
    return min(max(fitting, 1), _MOST_LANES)


def with_short_tail(runs: int, most: int, has_population: bool) -> int:
    """The most lanes to use for runs of unequal length: `most`, or a sixth of it for few runs.

    Lanes stand idle while the last long runs end. That matters little only if each lane has many
    runs to get through. On a CPU, a sixth of the lanes that fit the cache are nearly as fast as
    all of them. A descent does little in a step, so it needs more lanes to outweigh a block's cost.
    """
    few = max(-(-most // 6), 0 if has_population else min(most, runs // _DESCENTS_PER_LANE))
    return most if runs >= _RUNS_PER_LANE * most else few


def balanced(runs: int, most: int) -> int:
    """The width at which runs of equal length leave the fewest lanes empty."""
    rounds = -(-runs // most)
    return most if rounds > _FEW_ROUNDS else -(-runs // rounds)
