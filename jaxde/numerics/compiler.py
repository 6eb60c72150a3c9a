"""Compiling our own kernels, with the options that pay on a CPU. None of them changes a bit."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered

from jaxde import signals
from jaxde.numerics.hints import barriers_are_kept

Options = dict[str, Any]  # JAX's own type for them leaves out the integers that XLA accepts

# LLVM's level 3 takes a third longer, for code that is no faster.
_OPTIMISED: Options = {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512}
_PLAIN: Options = {"xla_backend_optimization_level": 0}
# XLA's older code generators compile a third faster, but on a deep expression they can take
# exponential time and memory.
_OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}

# The passes that we turn off.
_DROPS_BARRIERS = "cse_barrier_expander"  # without it, `materialize` needs no copy
_JOINS_TINY_LOOPS = "small-while-loop-hoisting"  # it fails to compile a loop that holds a barrier
_SPLITS_REDUCTIONS = "tree_reduction_rewriter"  # it spares rounding errors, which integers lack


def only_on(device: jax.Device) -> NamedSharding:
    """A sharding for one device, in a form that every version of JAX accepts."""
    return NamedSharding(Mesh(np.array([device]), ("device",)), PartitionSpec())


def _probe(options: Options) -> str | None:
    """The compiled form of a barrier, or None if this version of XLA rejects an option."""
    here = only_on(jax.local_devices(backend="cpu")[0])
    lowered = jax.jit(lambda x: lax.optimization_barrier(x), out_shardings=here).lower(np.int32(0))
    try:
        return lowered.compile(options).as_text()
    except jax.errors.JaxRuntimeError:
        return None


@functools.cache
def _abilities() -> tuple[set[str], bool]:
    """The options that XLA knows, and whether it can keep barriers. Both vary between versions."""
    options, keep = _OPTIMISED | _OLDER_EMITTERS, {"xla_disable_hlo_passes": _DROPS_BARRIERS}
    if (text := _probe(options | keep)) is None:
        options = {name: value for name, value in options.items() if _probe({name: value})}
        text = _probe(options | keep)
    return set(options), "opt-barrier" in (text or "")


def may_optimise() -> bool:
    return not jax.config.values["jax_disable_most_optimizations"]


def compile_plainly(lowered: Lowered) -> Compiled:
    """Compiles for the CPU, without LLVM's optimisations, whatever XLA_FLAGS asks for."""
    options: Options = _PLAIN | {"xla_cpu_enable_fast_math": False}
    return lowered.compile(options)


def compile_for(
    platform: str,
    lower: Callable[[], Lowered],
    *,
    keep_barriers: bool,
    is_shallow: bool,
    is_narrow: bool,
    is_portable: bool,
    optimised: bool,
) -> Compiled:
    """Compiles a kernel. The flags matter only on a CPU.

    Args:
        platform: the platform of the devices that will run it.
        lower: lowers the kernel. It must trace afresh on each call, because the hints lower
            differently when barriers are kept.
        keep_barriers: whether to keep XLA from dropping optimisation barriers, so that
            `materialize` needs no copy.
        is_shallow: whether the expressions are short enough for XLA's older code generators.
        is_narrow: whether there are so few lanes that XLA may take a loop for a tiny one.
        is_portable: whether all its reductions are of integers, as they are after the rewrite.
        optimised: False halves the time to compile, and makes the code several times slower.
    """

    def compiled(options: Options | None) -> Compiled:
        lowered = lower()
        signals.act()  # a Ctrl-C that came while tracing need not wait for the compiler too
        return lowered.compile(options)

    if platform != "cpu":
        return compiled(None)
    known, keeps_barriers = _abilities()
    optimised &= may_optimise()
    wanted = (_OPTIMISED if optimised else _PLAIN) | (_OLDER_EMITTERS if is_shallow else {})
    options = {name: value for name, value in wanted.items() if name in known}
    passes = [
        _DROPS_BARRIERS,
        *[_JOINS_TINY_LOOPS] * is_narrow,
        *[_SPLITS_REDUCTIONS] * is_portable,
    ]
    token = barriers_are_kept.set(True)
    try:
        # A wide kernel can hold a tiny loop too. It then fails here, and is compiled again below.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if keep_barriers and keeps_barriers:
                return compiled(options | {"xla_disable_hlo_passes": ",".join(passes)})
    finally:
        barriers_are_kept.reset(token)
    return compiled(options)
