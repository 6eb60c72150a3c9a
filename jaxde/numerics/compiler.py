"""Compiling our own kernels, with the options that pay on a CPU. None of them changes a bit."""

import concurrent.futures
import functools
import os
import re
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered

from jaxde import signals
from jaxde.aliases import PyTree
from jaxde.numerics.hints import barriers_are_kept
from jaxde.numerics.jaxprs import equations

Options = dict[str, Any]  # JAX's own type for them leaves out the integers that XLA accepts

# LLVM's level 3 takes a third longer, for code that is no faster.
_OPTIMISED: Options = {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512}
_PLAIN: Options = {"xla_backend_optimization_level": 0}
# XLA's older code generators compile a third faster, but on a deep expression they can take
# exponential time and memory.
_OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}

# Primitives that XLA cannot put inside a function.
_NEEDS_THE_RUNTIME = re.compile("sort|top_k|scatter|fft|dot_general|conv_|callback|random_")

_WAKING_SECONDS = 0.05  # while it waits, the caller looks out for Ctrl-C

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


def cpu_options(is_shallow: bool, optimised: bool) -> Options:
    """The flags mean what they do in `compile_for`."""
    level = _OPTIMISED if optimised and may_optimise() else _PLAIN
    wanted = level | (_OLDER_EMITTERS if is_shallow else {})
    return {name: value for name, value in wanted.items() if name in _abilities()[0]}


def compile_plainly(lowered: Lowered) -> Compiled:
    """Compiles for the CPU, without LLVM's optimisations, whatever XLA_FLAGS asks for."""
    options: Options = _PLAIN | {"xla_cpu_enable_fast_math": False}
    return lowered.compile(options)


@functools.cache
def _threads(process: int) -> concurrent.futures.Executor:
    """XLA compiles without the GIL. A forked process has lost its parent's threads."""
    return concurrent.futures.ThreadPoolExecutor(os.cpu_count(), "jaxde-compiler")


class Compilation:
    """Goes on in another thread, while the caller traces the next kernel. No signal comes there.

    Attributes:
        seconds: how long the compiler took, once there is a `result`.
    """

    def __init__(
        self,
        lowered: Lowered,
        options: Options | None,
        otherwise: Callable[[], "Compilation"] | None = None,
    ) -> None:
        self._otherwise, self.seconds = otherwise, 0.0
        try:
            self._future = _threads(os.getpid()).submit(self._compile, lowered, options)
        except RuntimeError:  # no pool takes work once the main thread has ended
            self._future = concurrent.futures.Future()
            try:
                self._future.set_result(self._compile(lowered, options))
            except jax.errors.JaxRuntimeError as error:
                self._future.set_exception(error)

    def _compile(self, lowered: Lowered, options: Options | None) -> Compiled:
        started = time.perf_counter()
        compiled = lowered.compile(options)
        self.seconds, self._otherwise = time.perf_counter() - started, None
        return compiled

    def result(self) -> Compiled:
        """Waits for it. If XLA has refused the options, it is compiled the other way."""
        while not self._future.done():
            concurrent.futures.wait([self._future], _WAKING_SECONDS)
            signals.act()
        if self._otherwise and isinstance(self._future.exception(), jax.errors.JaxRuntimeError):
            self._future, self._otherwise = self._otherwise()._future, None
            return self.result()
        return self._future.result()


def _in_one_piece(fun: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """XLA runs each loop of a program as a task of its own, which costs more than a tiny loop does.

    With these marks it makes one function of them all, as it does by itself of a tiny while loop.
    """

    def marked(*args: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)
        call, inputs = jaxpr_as_fun(traced), jax.tree.leaves(args)
        structure = jax.tree.structure(shapes)
        names = {step.primitive.name for step in equations(traced, into_portable=True)}
        if any(map(_NEEDS_THE_RUNTIME.search, names)):
            return jax.tree.unflatten(structure, call(*inputs))
        # XLA aborts the process if such a function has no use for an input. So each is an output.
        both = jax.jit(lambda *inputs: (call(*inputs), lax.optimization_barrier(inputs)))(*inputs)
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, lax.optimization_barrier(both)[0])

    return marked


def compile_for(
    platform: str,
    fun: Callable[..., PyTree],
    lower: Callable[[Callable[..., PyTree]], Lowered],
    *,
    keep_barriers: bool,
    is_shallow: bool,
    is_narrow: bool,
    is_portable: bool,
    optimised: bool,
    in_one_piece: bool = False,
) -> Compilation:
    """Traces a kernel, and starts to compile it. The flags matter only on a CPU.

    Args:
        platform: the platform of the devices that will run it.
        fun: the kernel.
        lower: lowers it. It must trace afresh on each call, because the hints lower differently
            when barriers are kept.
        keep_barriers: whether to keep XLA from dropping optimisation barriers, so that
            `materialize` needs no copy.
        is_shallow: whether the expressions are short enough for XLA's older code generators.
        is_narrow: whether there are so few lanes that XLA may take a loop for a tiny one.
        is_portable: whether all its reductions are of integers, as they are after the rewrite.
        optimised: False halves the time to compile, and makes the code several times slower.
        in_one_piece: for a tiny kernel that is not optimised. It takes a way through XLA that is
            less trodden, so the kernel must hold only jaxde's own code.
    """
    if platform != "cpu":
        return Compilation(lower(fun), None)
    options, keeps_barriers = cpu_options(is_shallow, optimised), _abilities()[1]

    def plainly() -> Compilation:
        return Compilation(lower(fun), options)

    if in_one_piece and is_shallow:
        whole = options | {"xla_disable_hlo_passes": _JOINS_TINY_LOOPS}
        return Compilation(lower(_in_one_piece(fun)), whole, otherwise=plainly)
    if not (keep_barriers and keeps_barriers):
        return plainly()
    passes = [
        _DROPS_BARRIERS,
        *([_JOINS_TINY_LOOPS] if is_narrow else []),
        *([_SPLITS_REDUCTIONS] if is_portable else []),
    ]
    token = barriers_are_kept.set(True)
    try:
        lowered = lower(fun)
    finally:
        barriers_are_kept.reset(token)
    # A wide kernel can hold a tiny loop too. It then fails, and is compiled again without barriers.
    keeping = options | {"xla_disable_hlo_passes": ",".join(passes)}
    return Compilation(lowered, keeping, otherwise=plainly)
