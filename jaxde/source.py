"""A hash of the source that this process runs. The version would miss an edit in a checkout."""

import functools
import hashlib
from pathlib import Path


def _on_disk() -> str | None:
    try:
        texts = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else None


_BEFORE_THE_IMPORT = _on_disk()


@functools.cache
def digest() -> str | None:
    """None if the files have changed since the import began, as in an upgrade."""
    return _BEFORE_THE_IMPORT if _on_disk() == _BEFORE_THE_IMPORT else None
