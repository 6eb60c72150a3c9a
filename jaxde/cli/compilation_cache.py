"""JAX's own cache, which the command line keeps in jaxde's folder, and repairs."""

import contextlib
import os
import re
import zlib
from pathlib import Path

import jax

from jaxde.engine import cache

ENTRIES = "jit_*-cache"  # JAX's own
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def turn_on() -> Path | None:
    """Turns on JAX's persistent cache in our folder, and returns the folder.

    Returns None if the user has chosen a folder already, or ours cannot be used. This changes JAX's
    global settings, so only a command that owns its process may call it.
    """
    if _folder_in_use() is not None:  # the user has set up a cache
        return None
    if "JAXDE_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            _make_private(cache.default_folder())
    if (folder := cache.folder()) is None:  # then it is better to compile each time
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    return folder


def _folder_in_use() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


def _make_private(folder: Path) -> None:
    """Creates the folder for this user alone, since whoever can write to it can run code as us."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not hasattr(os, "getuid"):
        return
    if folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user")
    if folder.stat().st_mode & 0o077:
        folder.chmod(0o700)
        for entry in folder.iterdir():
            if entry.lstat().st_uid != os.getuid():
                entry.unlink()


def handles(warning: str) -> bool:
    """Whether this warning is JAX's about the cache. If an entry is unreadable, it is removed.

    JAX never overwrites an entry, so a damaged one would stay for good. JAX warns before it
    compiles, so the new code is stored in place of the removed entry.
    """
    complaint, folder = _COMPLAINT.match(warning), _folder_in_use()
    if complaint and complaint[1] == "reading" and folder:
        # The warning names the function and not the entry. If none is cut short, remove them all.
        with contextlib.suppress(OSError):
            entries = list(Path(folder).glob(f"{complaint[2]}-*-cache"))
            for path in [path for path in entries if not _is_whole(path)] or entries:
                path.unlink()
    return bool(complaint)


def _is_whole(path: Path) -> bool:
    """Whether an entry decompresses, which one that was cut short does not."""
    try:
        zlib.decompress(path.read_bytes())
    except zlib.error:
        return False
    return True
