"""Atomic writes, archives without pickle, and folder locks."""

import contextlib
import errno
import functools
import io
import itertools
import json
import os
import sys
import time
import uuid
import warnings
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

P = ParamSpec("P")
T = TypeVar("T")

Header: TypeAlias = dict[str, Any]
"""A JSON object with the keys "kind" and "format". Its other keys depend on the kind."""

DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)
_TRANSIENT = (errno.ESTALE, errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT)
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
PAUSES = (0.05, 0.25, 1.0)  # seconds before each further attempt
_ABANDONED_SECONDS = 3600

_held_without_lock: list[Path] = []
_locks: weakref.WeakSet[IO[str]] = weakref.WeakSet()


def _leave_locks() -> None:
    """A forked worker shares its parent's locks, and would hold them for as long as it lives."""
    for file in _locks:
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_locks)


class DamagedFileError(ValueError):
    """A file could be read, but does not hold what jaxde writes there."""


def _retrying(access: Callable[P, T], also: type[OSError] | tuple[()] = ()) -> Callable[P, T]:
    """Tries again after the short-lived errors that network file systems give, and after `also`."""

    @functools.wraps(access)
    def attempts(*args: P.args, **kwargs: P.kwargs) -> T:
        for pause in PAUSES:
            try:
                return access(*args, **kwargs)
            except OSError as error:
                if error.errno not in _TRANSIENT and not isinstance(error, also):
                    raise
            time.sleep(pause)
        return access(*args, **kwargs)

    return attempts


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Adds the path to an `OSError`, because errors from reads and writes do not name the file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file that takes the place of `path` only once it is wholly on disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with _naming(path):
            with open(draft, "wb") as file:
                yield file
                file.flush()
                _sync(file.fileno())
            # Windows refuses while the file is being read.
            _retrying(_replace, PermissionError)(draft, draft.stat(), path)
            _sync_folder(path.parent)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _replace(draft: Path, about: os.stat_result, path: Path) -> None:
    """NFS can carry out a rename, lose its answer, and report a failure."""
    try:
        os.replace(draft, path)
    except OSError:
        if not (path.exists() and os.path.samestat(about, path.stat())):
            raise


def _sync_folder(folder: Path) -> None:
    """Until then, a power cut could undo a rename in it, and yet keep a later deletion."""
    with contextlib.suppress(PermissionError):  # Windows opens no folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _retrying(_sync)(descriptor)
        finally:
            os.close(descriptor)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


@_retrying
def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


@_retrying
def write_archive(
    path: Path, header: Mapping[str, object], arrays: Mapping[str, ArrayLike]
) -> None:
    """Writes the arrays as an .npz file, with one more member, `header`, that is UTF-8 JSON."""
    with replacing(path) as file:
        encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(file, header=encoded, allow_pickle=False, **arrays)


@_retrying
def read_archive(path: Path, kind: str, newest: int) -> tuple[Header, dict[str, np.ndarray]]:
    """The header and the arrays of an archive of this `kind`, in a format up to `newest`.

    Bad content raises `DamagedFileError`. A failure to read stays an `OSError`, so that callers do
    not replace a file that may be sound.
    """
    with _naming(path):
        content = io.BytesIO(path.read_bytes())  # zipfile would report a failed read as damage
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            if archive.zip is None or archive.zip.testzip():
                raise zipfile.BadZipFile("wrong checksum")
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, KeyError,
            RuntimeError) as error:  # fmt: skip
        if getattr(error, "errno", None):  # a real I/O error: a decompressor's has no errno
            raise
        raise DamagedFileError(f"{path} is damaged or not a jaxde {kind}: {error}") from None
    _check_format(path, header, kind, newest)
    return header, arrays


@_retrying
def read_json(path: Path, kind: str, newest: int, fields: Iterable[str]) -> Header:
    """A JSON file of this `kind`, in a format up to `newest`, that must have all of `fields`."""
    try:
        with _naming(path):
            header = json.loads(path.read_bytes())
    except ValueError as error:
        raise DamagedFileError(f"{path} is damaged: {error}") from None
    _check_format(path, header, kind, newest)
    if missing := [field for field in fields if field not in header]:
        raise DamagedFileError(f"{path} is damaged: it has no {missing[0]!r}")
    return header


@_retrying
def matching(folder: Path, pattern: str) -> list[Path]:
    """The sorted paths that match. Unlike `Path.glob`, it raises if the folder is unreadable."""
    return sorted(path for path in folder.iterdir() if path.match(pattern))


def set_aside(path: Path, why: DamagedFileError | None, sequel: str = "written anew") -> None:
    """Renames a file to NAME.old. If it is damaged, a warning ends with the words `sequel`.

    The file is not deleted, because it may be someone else's, or may have been read wrongly.
    """
    names = (path.with_name(f"{path.name}.old{number or ''}") for number in itertools.count())
    spare = next(name for name in names if not name.exists())
    with contextlib.suppress(FileNotFoundError):  # another host has already moved it
        _retrying(path.rename, PermissionError)(spare)
    if why is not None:
        warnings.warn(f"{why}; it is kept as {spare.name}, and {sequel}", stacklevel=3)


def _check_format(path: Path, header: Any, kind: str, newest: int) -> None:
    is_ours = isinstance(header, dict) and header.get("kind") == kind
    if not (is_ours and isinstance(header.get("format"), int)):
        raise DamagedFileError(f"{path} is not a jaxde {kind}")
    if header["format"] > newest:
        raise ValueError(
            f"{path} has format {header['format']} and this jaxde reads up to {newest}: "
            "upgrade jaxde to open it"
        )


@contextlib.contextmanager
def locked(folder: Path, name: str = ".lock") -> Iterator[bool]:
    """Locks a folder for one job. The system releases the lock if the process dies.

    Yields True. If the file system has no locks, it warns and yields False.
    """
    if folder.is_file():
        raise ValueError(f"a folder is needed, and {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(OSError):  # it may not be the user's
        _sync_folder(folder.parent)
    with open(folder / name, "a") as file:
        failure = _lock(file, folder)
        if failure is None:
            _locks.add(file)
            yield True
            return
        if not any(map(folder.is_relative_to, _held_without_lock)):  # a study warns only once
            warnings.warn(
                f"{folder} cannot be locked on this file system ({failure.strerror}). The job "
                "goes on, but nothing keeps a second job out of that folder",
                stacklevel=3,
            )
        _held_without_lock.append(folder)
        try:
            yield False
        finally:
            _held_without_lock.remove(folder)


def _lock(file: IO[str], folder: Path) -> OSError | None:
    """Returns None once the file is locked, or the error if the file system cannot lock it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise RuntimeError(f"{folder} is in use by another running job") from None
    except OSError as error:
        return error
    return None


def remove_drafts(folder: Path, alone: bool) -> None:
    """Deletes the unfinished files that a killed process left behind.

    Unless this job is `alone` in the folder, recent ones stay: another job may be writing them.
    """
    for draft in folder.glob(".*.draft"):
        with contextlib.suppress(OSError):
            if alone or time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                draft.unlink()
