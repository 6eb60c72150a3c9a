"""Files that are whole or absent, archives without pickle, and folder locks."""

import contextlib
import errno
import itertools
import json
import os
import sys
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)


class DamagedFileError(ValueError):
    pass


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file that takes the place of `path` only once it is wholly on disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """An .npz file whose member `header` is UTF-8 JSON."""
    with replacing(path) as file:
        encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(file, header=encoded, allow_pickle=False, **arrays)


def read_archive(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Any]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if archive.zip is None or archive.zip.testzip():
                    raise zipfile.BadZipFile("wrong checksum")
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, KeyError,
                RuntimeError) as error:  # fmt: skip
            raise DamagedFileError(f"{path} is damaged or not a jaxde {kind}: {error}") from None
    _check_format(path, header, kind, newest)
    return header, arrays


def read_json(path: Path, kind: str, newest: int, fields: Iterable[str]) -> dict[str, Any]:
    try:
        header = json.loads(path.read_bytes())
    except ValueError as error:
        raise DamagedFileError(f"{path} is damaged: {error}") from None
    _check_format(path, header, kind, newest)
    if missing := [field for field in fields if field not in header]:
        raise DamagedFileError(f"{path} is damaged: it has no {missing[0]!r}")
    return header


def set_aside(path: Path, why: DamagedFileError) -> None:
    """Makes way for a new file. The old one may be someone else's, so it is kept."""
    names = (path.with_name(f"{path.name}.old{number or ''}") for number in itertools.count())
    spare = next(name for name in names if not name.exists())
    with contextlib.suppress(FileNotFoundError):  # another host was first
        path.rename(spare)
    warnings.warn(f"{why}; it is kept as {spare.name}, and written anew", stacklevel=3)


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
def locked(folder: Path, name: str = ".lock") -> Iterator[None]:
    """Holds a folder for one job. The system lets go of it when the process dies."""
    if folder.is_file():
        raise ValueError(f"a folder is needed, and {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / name, "a") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise RuntimeError(f"{folder} is in use by another running job") from None
        yield


def remove_drafts(folder: Path) -> None:
    """Clears away what a killed writer left."""
    for draft in folder.glob(".*.draft"):
        draft.unlink()
