"""Checks of the keys and values that a study, its algorithms and its problems have in common."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from jaxde import checks
from jaxde.numerics.precision import float_type
from jaxde.polish.options import Polish
from jaxde.problems.bbob import suite
from jaxde.study.model import Options

T = TypeVar("T")

Entry: TypeAlias = dict[str, Any]
"""A table that the user wrote for one algorithm or problem. Its values are not yet checked."""

MOST_CELLS = 10_000
MOST_VARIABLES = 10_000_000  # of all problems together
_MOST_INSTANCES = 1000
RULES = ("max_evals", "evals_per_dim", "ftol", "target", "precision", "restarts", "polish", "dtype")


def spelt(table: Mapping[str, T], known: Sequence[str]) -> dict[str, T]:
    """The table with its keys spelt as in `known`. An unknown or repeated key is an error."""
    proper: dict[str, T] = {}
    for key, value in table.items():
        if (name := checks.choice("key", key, known)) in proper:
            raise ValueError(f"the key {name!r} is given twice")
        proper[name] = value
    return proper


def listed(what: str, value: object) -> list[object]:
    """The value as a list that is not empty. A single value stands for a list of one."""
    items = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if value is None or not items:
        raise ValueError(f"{what} is missing or empty")
    return items


def as_text(what: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{what} must be text, not {value!r}")
    return value


def take_rules(table: Entry) -> Options:
    """Removes the keys in `RULES` from a table, and returns them with their checked values."""
    rules = {key: table.pop(key) for key in RULES if key in table}
    for key, value in rules.items():
        if key in ("max_evals", "evals_per_dim"):
            rules[key] = checks.count(key, value, 1)
        elif key == "dtype":
            rules[key] = float_type(value).name
        elif key == "restarts":
            rules[key] = checks.flag(key, value)
        elif key == "polish":
            Polish.of(value)
        else:
            rules[key] = checks.one_number(key, value, -np.inf if key == "target" else 0)
    for pair in (("max_evals", "evals_per_dim"), ("target", "precision")):
        if given := [key for key in pair if key in rules]:
            if len(given) > 1:
                raise ValueError(f"give {pair[0]} or {pair[1]}, not both")
            # The other key becomes None, to cancel a value that a more general table gives it.
            rules = dict.fromkeys(pair) | rules
    return rules


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """Puts the place in the study, such as `algorithms[2]`, before the message of an error."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from None


def entries(what: str, value: object, most: int = MOST_CELLS) -> list[object]:
    given = listed(what, value)
    checks.count(f"the number of {what}", len(given), 1, most)
    return given


def as_dims(dims: object) -> list[int]:
    return [checks.count("each of dims", dim, 1, 1_000_000) for dim in entries("dims", dims)]


def as_instances(instances: object) -> tuple[int, ...]:
    return tuple(map(suite.checked_instance, entries("instances", instances, _MOST_INSTANCES)))
