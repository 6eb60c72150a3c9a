"""Several hosts: each makes a range of the runs, and all get the whole result."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde.aliases import PyTree


def share(runs: int, process: int) -> range:
    """The runs that a process makes."""
    count = jax.process_count()
    return range(runs * process // count, runs * (process + 1) // count)


def gather(outcomes: PyTree, runs: int, is_portable: bool) -> bool:
    """Gives every host the outcomes of all, and tells whether they are portable on all."""
    if jax.process_count() == 1:
        return is_portable
    if jax.distributed.is_initialized():  # a TPU pod can run without JAX's coordinator
        _wait_for_all()
    shares = [share(runs, process) for process in range(jax.process_count())]
    mine = shares[jax.process_index()]
    for leaf in jax.tree.leaves(outcomes):
        table = leaf.reshape(runs, -1).view(np.uint8)  # as bytes, so that no flag changes them
        own = np.zeros((max(map(len, shares)), table.shape[1]), np.uint8)
        own[: len(mine)] = table[mine.start : mine.stop]
        for rows, received in zip(shares, _from_each(own), strict=True):
            table[rows.start : rows.stop] = received[: len(rows)]
    return bool(_from_each(np.array(is_portable, np.uint8)).all())


def _wait_for_all() -> None:
    """Waits until every host has finished its runs, and raises if one has died.

    A collective operation would give up after a fixed time. JAX's coordinator waits for as long as
    the other hosts are alive.
    """
    from jax.experimental import multihost_utils

    with multihost_utils.live_devices(jax.devices()) as alive:
        dead = {d.process_index for d in jax.devices()} - {d.process_index for d in alive}
    if dead:
        raise RuntimeError(
            f"host {', '.join(map(str, sorted(dead)))} of {jax.process_count()} has died before "
            "its runs were gathered; with checkpoint=, the same call goes on from what was stored"
        )


def _same(array: jax.Array) -> jax.Array:
    return array


def _from_each(own: np.ndarray) -> np.ndarray:
    """The arrays of all hosts, stacked. Each host sends from one device, however many it has."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([first[process] for process in sorted(first)]), ("hosts",))
    split, whole = (NamedSharding(mesh, spec) for spec in (PartitionSpec("hosts"), PartitionSpec()))
    part = jax.device_put(own[None], first[jax.process_index()])
    parts = jax.make_array_from_single_device_arrays((len(first), *own.shape), split, [part])
    return np.asarray(jax.jit(_same, out_shardings=whole)(parts).addressable_data(0))
