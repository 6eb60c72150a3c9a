"""An error from the user's own code, as one line that says where it was raised."""

import os
import sysconfig
import traceback
from pathlib import Path

_NOT_THE_USERS = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), "<")


def wants_traceback() -> bool:
    return bool(os.environ.get("JAXDE_TRACEBACK"))


def place_of(error: BaseException | None) -> str | None:
    """The innermost line of the user's code that jaxde called on the way to this error."""
    if error is None:
        return None
    place, is_inside = None, False
    for frame in traceback.extract_tb(error.__traceback__):
        file = frame.filename
        if is_inside and not file.startswith(_NOT_THE_USERS) and "-packages" not in file:
            place = f"{Path(file).name}, line {frame.lineno}"
        is_inside |= file.startswith(_NOT_THE_USERS[0])
    return place or place_of(error.__cause__)


def in_one_line(error: BaseException, named: bool = True) -> str:
    """The error's type if `named`, its message, and for the user's code the place."""
    place = place_of(error)
    words = [f"{type(error).__name__}:"] if named or (place and error.__cause__ is None) else []
    words += [
        str(error),
        *(n for n in getattr(error, "__notes__", []) if n.startswith("raised at")),
    ]
    if place:
        words.append(f"(in {place}; set JAXDE_TRACEBACK=1 for the traceback)")
    return " ".join(" ".join(words).split())
