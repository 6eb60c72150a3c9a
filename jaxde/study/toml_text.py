"""Parses TOML as people paste it, and refuses at once what would overwhelm the parser."""

import re
import tomllib
import unicodedata
from typing import Any

_DEEPEST = 32  # lists within lists, and parts of a dotted key
_STRINGS_AND_COMMENTS = re.compile(
    r'''("""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5}|\Z)|'''
    r"'''.*?(?:'{3,5}|\Z)|"
    r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*+)""",
    re.DOTALL,
)
_FENCE = re.compile(r"\A(\s*)(?:```|~~~)[^\n]*+|(?:```|~~~)[`~]{0,9}+(?=\s*+\Z)")
_INVISIBLE = re.compile(r"[^\S\n\t ]|[\u00ad\u200b-\u200f\u2060\ufeff]")


def _check_depth(code: str) -> None:
    depth = dots = 0
    for mark in re.finditer(r"[][{}.,=\n]", code):
        depth += (mark[0] in "[{") - (mark[0] in "]}")
        dots = dots + 1 if mark[0] == "." else 0
        if max(depth, dots + 1) > _DEEPEST:
            what = "lists and tables may be nested" if depth > _DEEPEST else "a key may be dotted"
            raise ValueError(f"{what} {_DEEPEST} deep at most")


def _plain(code: str) -> str:
    """With ordinary spaces for those that editors and web pages put in."""
    return _INVISIBLE.sub(lambda found: " " if found[0].isspace() else "", code)


def parsed(text: str) -> dict[str, Any]:
    """The table of a TOML text, which may have a Markdown fence around it."""
    parts = _STRINGS_AND_COMMENTS.split(_FENCE.sub(lambda found: found[1] or "", text))
    parts[::2] = map(_plain, parts[::2])
    _check_depth("".join(parts[::2]))
    for k, code in enumerate(parts[::2]):
        if stray := re.search(r"[^\x00-\x7f]|`", code):
            line = ("".join(parts[: 2 * k]) + code[: stray.start()]).count("\n") + 1
            name = unicodedata.name(stray[0], "a character that has no name").lower()
            raise ValueError(
                f"line {line} has {stray[0]!r} ({name}) outside quotes; TOML needs plain quotes, "
                "minus signs and letters there"
            )
    return tomllib.loads("".join(parts))
