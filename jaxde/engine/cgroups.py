"""The limits that Linux's control groups put on this process, in a container or under Slurm.

A limit can be set on the process's own group or on any group above it, in version 1 or 2.
"""

import functools
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def memory_limits() -> list[int]:
    """Every memory limit that applies to this process, in bytes."""
    names = ("memory.max", "memory.limit_in_bytes")
    return [n for group in _groups("memory") for name in names for n in _numbers(group / name)]


def cpu_limits() -> list[float]:
    """Every CPU quota that applies to this process, in cores."""
    shares = (
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return [share[0] / share[1] for share in shares if len(share) == 2]


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    """The numbers in a file. There are none if it is missing, or says "max" or -1 for no limit."""
    words = _text(path).split()
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []


def _groups(controller: str) -> set[Path]:
    """The folders of this process's groups and of those above them."""
    return _folders(_ROOT, controller, _text(_ROOT / "proc/self/cgroup"))


@functools.lru_cache(8)
def _folders(root: Path, controller: str, listed: str) -> set[Path]:
    """Reading the mounts takes milliseconds, so that is done again only if the process moves."""
    memberships = re.findall(r"^\d+:([^:]*):(.*)$", listed, re.M)
    own = [PurePosixPath(path) for names, path in memberships if _serves(names, controller)]
    folders = set()
    for top, mount in _mounts(controller):
        # A container may see only its own part of the hierarchy, from `top` down.
        inside = [path.relative_to(top) for path in own if path.is_relative_to(top)]
        folders |= {mount, *(mount / part for path in inside for part in (path, *path.parents))}
    return folders


def _serves(names: str, controller: str) -> bool:
    """Whether a hierarchy has this controller. Version 2 lists no names, since it has them all."""
    return not names or controller in names.split(",")


def _mounts(controller: str) -> Iterator[tuple[str, Path]]:
    """For each mounted hierarchy, the group at its top and its folder. The usual ones first."""
    yield "/", _ROOT / "sys/fs/cgroup"
    yield "/", _ROOT / "sys/fs/cgroup" / controller
    for line in _text(_ROOT / "proc/self/mountinfo").splitlines():
        is_version_1 = " - cgroup " in line and _serves(line.split()[-1], controller)
        if is_version_1 or " - cgroup2 " in line:
            top, folder = line.split()[3:5]
            yield top, _ROOT / folder.lstrip("/")
