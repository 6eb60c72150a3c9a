"""Compiling for an NVIDIA A100 on a machine that has none. Nothing here runs on a GPU."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# XLA's description of a device, filled in from NVIDIA's data for the 80 GB model.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 84825604096  memory_bandwidth: 2039000000000
}
"""


class Compiled(NamedTuple):
    hlo: str  # as scheduled: each fusion is one kernel
    ptx: str


def compile_for_a100(fun, *arguments, chips=1):
    """With several chips, the arguments' first axes are shared as `minimize` shares the runs."""
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=A100, topology=f"1x1x{chips}"
    )
    mesh, by_run = Mesh(np.array(topology.devices), ("runs",)), PartitionSpec("runs")
    if chips > 1:
        fun = jax.shard_map(fun, mesh=mesh, in_specs=by_run, out_specs=by_run, check_vma=False)
    placed = NamedSharding(mesh, by_run if chips > 1 else PartitionSpec())
    likes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=placed), arguments
    )
    with tempfile.TemporaryDirectory() as folder:
        compiled = (
            jax.jit(fun)
            .lower(*likes)
            .compile({"xla_dump_to": folder, "xla_dump_emitter_re": "ptx"})
        )
        ptx = "\n".join(path.read_text() for path in sorted(Path(folder).glob("*.ptx")))
    return Compiled(compiled.as_text(), ptx)
