"""The folder of compiled code.

Whoever can write an entry can run code as whoever loads it, so the folder must be this user's
alone. Nothing here raises: a folder that cannot be used costs only time.
"""

import contextlib
import os
import pickle
import uuid
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxde import files
from jaxde.engine import traces

MOST_BYTES = 2**28
_PATTERN = "jaxde-kernel-*"
_OTHERS_CAN_WRITE = 0o022


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxde")


def folder() -> Path | None:
    """It is made if need be. None if it is turned off, cannot be made, or is not private."""
    given = os.environ.get("JAXDE_CACHE_DIR")
    path = default_folder() if given is None else Path(os.path.expanduser(given))
    if given == "" or str(path).startswith("~"):  # there is no home
        return None
    try:
        if not path.is_dir():
            path.mkdir(0o700, parents=True, exist_ok=True)
        about = path.stat()
    except (OSError, ValueError):
        return None
    return path if _is_private(about) else None


def _is_private(about: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows, where the user's own folder is private
        return True
    return about.st_uid == os.getuid() and not about.st_mode & _OTHERS_CAN_WRITE


def _path(name: str | None) -> Path | None:
    where = folder() if name else None
    return where and where / _PATTERN.replace("*", str(name))


def load(name: str | None, device: jax.Device) -> tuple[Any, list[Compiled]] | None:
    """What `store` was given under that name, if it is there and whole."""
    if (path := _path(name)) is None:
        return None
    # Whatever is wrong with an entry, it is compiled and stored again.
    with contextlib.suppress(Exception), open(path, "rb") as file:
        if _is_private(os.fstat(file.fileno())):
            own_name, about, parts = pickle.loads(zlib.decompress(file.read()))  # has a checksum
            place: Any = {"backend": device.client, "execution_devices": [device]}
            if own_name == name:
                found = [serialize_executable.deserialize_and_load(*p, **place) for p in parts]
                with contextlib.suppress(OSError):
                    os.utime(path)
                return about, found
    return None


def unseen(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` under a name that JAX's own cache has never seen. Whatever is stored must have one.

    Code that JAX has loaded from its cache is stored without its machine code, and fails when run.
    """

    def renamed(*args: Any) -> Any:
        return fun(*args)

    renamed.__name__ = f"stored_{uuid.uuid4().hex}"
    return renamed


def store(name: str | None, about: object, parts: Sequence[Compiled]) -> None:
    """Keeps compiled functions, with any data `about` them."""
    if (path := _path(name)) is None:
        return
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        entry = pickle.dumps((name, about, [serialize_executable.serialize(p) for p in parts]))
        with files.replacing(path) as file:
            os.chmod(file.name, 0o600)
            file.write(zlib.compress(entry, 1))
    prune(path.parent)


def prune(where: Path, *more: str) -> None:
    """Deletes the least recently used of our entries, and of `more`, until the rest fit."""
    entries, total = [], 0
    with contextlib.suppress(OSError):
        files.remove_drafts(where, alone=False)
        for path in (
            path for pattern in (_PATTERN, traces.PATTERN, *more) for path in where.glob(pattern)
        ):
            with contextlib.suppress(FileNotFoundError):  # another process is pruning too
                entries.append((path.stat(), path))
        for about, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            total += about.st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)
