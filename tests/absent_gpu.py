"""Makes an A100 that is not there JAX's default device. Import it only in a process of its own.

XLA compiles for the chip from its description. A kernel that is called there raises `Reached`, and
any other work there fails.
"""

import runpy

import jax
from helpers import ROOT
from jax.experimental import topologies
from jax.extend.backend import backends

MEMORY = 60 * 10**9
_description = runpy.run_path(ROOT / "experiments" / "accelerators" / "chip.py")["A100"]
(GPU,) = topologies.get_topology_desc(
    platform="cuda", target_config=_description, topology="1x1x1"
).devices
kernels = []  # that were compiled for it


class Reached(BaseException):
    pass


def _is_there(tree):
    return any(GPU in getattr(leaf, "device_set", [leaf]) for leaf in jax.tree.leaves(tree))


def _compile(lowered, *args, original=jax.stages.Lowered.compile):
    compiled = original(lowered, *args)
    if _is_there(compiled.output_shardings):
        kernels.append(compiled)
    return compiled


def _call(compiled, *args, original=jax.stages.Compiled.__call__):
    if compiled in kernels:
        raise Reached
    return original(compiled, *args)


def _put(x, device=None, original=jax.device_put):
    if device is GPU:
        raise Reached
    return x if _is_there(device) else original(x, device)


def reaches_the_gpu(call):
    try:
        call()
    except Reached:
        return True
    return False


backends()["cuda"] = GPU.client
jax.Device.memory_stats = lambda _: {"bytes_limit": MEMORY, "bytes_in_use": 0}
jax.stages.Lowered.compile, jax.stages.Compiled.__call__, jax.device_put = _compile, _call, _put
jax.config.update("jax_default_device", GPU)
