"""Keeps traced kernels beside JAX's persistent cache, so that a new process need not trace them.

JAX's cache saves the compilation, but finds an entry only by the traced program. Here that program
is stored by `jax.export`, under a name that is quick to compute.
"""

import contextlib
import hashlib
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
from jax import Array

from jaxde import files
from jaxde.aliases import PyTree
from jaxde.numerics.hints import barriers_are_kept

PATTERN = "jaxde-trace-*"


def folder() -> Path | None:
    """That of JAX's persistent cache, if it is on and is a local one."""
    settings = jax.config.values
    name = settings["jax_compilation_cache_dir"]
    is_on = name and settings["jax_enable_compilation_cache"] and "://" not in str(name)
    return Path(name) if is_on else None


def through_cache(
    name: str, fun: Callable[..., list[Array]], leaves: Sequence[PyTree], platform: str
) -> Callable[..., list[Array]]:
    """`fun` of flat arguments like `leaves`, from its stored trace. It stores one if need be.

    A process that has just traced it also goes through the stored form, or JAX's cache would not
    know the program in the next one.
    """
    facts = name, platform, barriers_are_kept.get(), [(a.shape, a.dtype) for a in leaves]
    path = Path(
        str(folder()), PATTERN.replace("*", hashlib.sha256(repr(facts).encode()).hexdigest())
    )
    try:
        stored = zlib.decompress(path.read_bytes())  # which checks that it is whole
    except (OSError, zlib.error):
        stored = bytes(jax.export.export(jax.jit(fun), platforms=[platform])(*leaves).serialize())
        with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
            path.parent.mkdir(parents=True, exist_ok=True)
            with files.replacing(path) as file:
                file.write(zlib.compress(stored, 1))
    return jax.export.deserialize(bytearray(stored)).call
