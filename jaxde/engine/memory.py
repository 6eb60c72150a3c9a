"""How much memory there is, and what a job and its kernels need of it."""

import os

import jax
from jax.stages import Compiled

from jaxde.engine import cgroups
from jaxde.numerics.trees import size_of
from jaxde.outcome import Outcome

SURE_TO_FIT = 2**20  # bytes. Looking up the limit would take a small job's whole time.
_USABLE = 0.9  # of a device's free memory, which may lie in several pieces
_UNKNOWN = 2**32  # bytes, for a device that does not tell its size


def of_host() -> int:
    if not hasattr(os, "sysconf"):
        return 2**34
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *cgroups.memory_limits()])


def room(device: jax.Device) -> int:
    """The bytes that kernels may take now. On a CPU, a quarter is kept for the result."""
    if device.platform == "cpu":
        return of_host() * 3 // 4
    stats = device.memory_stats() or {}
    return int(_USABLE * (stats.get("bytes_limit", _UNKNOWN) - stats.get("bytes_in_use", 0)))


def needed_by(compiled: Compiled) -> int:
    """The bytes on each device during a call, as the compiler has planned them.

    A kernel's input is about as large as its output. The shared data are in place already.
    """
    plan = compiled.memory_analysis()
    return 0 if plan is None else plan.temp_size_in_bytes + 2 * plan.output_size_in_bytes


def has_run_out(error: BaseException) -> bool:
    """JAX raises this as one of several classes, depending on the call."""
    return "RESOURCE_EXHAUSTED" in str(error)


def one_run_is_too_large(device: jax.Device, needed: int | None = None) -> ValueError:
    sizes = f"it needs {needed / 2**30:,.2f} GiB, and " if needed else ""
    elsewhere = "" if device.platform == "cpu" else ", free some memory or pass devices='cpu'"
    return ValueError(
        f"a single run does not fit the memory of the device ({device.device_kind}): {sizes}"
        f"{room(device) / 2**30:,.2f} GiB are free. Use less data or a smaller population, put "
        f"jax.checkpoint around a long loop that is differentiated{elsewhere}"
    )


def check_result_fits(layout: Outcome, runs: int) -> None:
    needed = runs * size_of(layout)
    if needed > SURE_TO_FIT and needed > (allowed := of_host() // 4):
        advice = "split the job with runs= and first_run="
        if 2 * size_of(layout.record) > size_of(layout):
            advice = f"thin the record, as in jaxde.recorders.best(every=100), or {advice}"
        raise ValueError(
            f"the result for runs={runs:,} would take {needed / 2**30:,.1f} GiB, and the limit is "
            f"a quarter of the memory, {allowed / 2**30:,.1f} GiB: {advice}"
        )
