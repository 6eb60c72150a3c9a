"""The command line's folder of compiled code: private, bounded, and mended where it is damaged."""

import contextlib
import os
import re
import zlib
from pathlib import Path

import jax

MOST_BYTES = 2**28
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def turn_on() -> Path | None:
    """Returns our folder. The command owns its process, so it may change JAX's settings."""
    if _folder_in_use() is not None:  # the user's own choice
        return None
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxde")
    try:
        _make_private(folder)
    except OSError:  # then it is better to compile each time
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    return folder


def _folder_in_use() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


def _make_private(folder: Path) -> None:
    """Whoever can write to the folder can have their code run."""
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


def prune(folder: Path) -> None:
    """Keeps the entries that were used last, up to `MOST_BYTES`."""
    with contextlib.suppress(OSError):  # another command may be pruning too
        entries, total = [(path.stat(), path) for path in folder.glob("*-cache")], 0
        for about, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            total += about.st_size
            if total > MOST_BYTES:
                path.unlink()


def handles(warning: str) -> bool:
    """Whether this is JAX's complaint about the cache. An unreadable entry is then removed.

    JAX never overwrites an entry. It warns before it compiles, so the new code takes that place.
    """
    complaint, folder = _COMPLAINT.match(warning), _folder_in_use()
    if complaint and complaint[1] == "reading" and folder:
        # The warning names only the function. If no entry of it is cut short, all are suspect.
        with contextlib.suppress(OSError):
            entries = list(Path(folder).glob(f"{complaint[2]}-*-cache"))
            for path in [path for path in entries if not _is_whole(path)] or entries:
                path.unlink()
    return bool(complaint)


def _is_whole(path: Path) -> bool:
    try:
        zlib.decompress(path.read_bytes())
    except zlib.error:
        return False
    return True
