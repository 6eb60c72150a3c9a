"""Checks of user input. Each error names the argument and what is allowed."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxde.aliases import PyTree

WITHOUT_FLOAT64 = ("tpu", "metal")
# What papers and other libraries call our options.
_ELSEWHERE = {
    "population": "np n ps pop popsize pop_size npop population_size",
    "max_evals": "budget maxfev maxfes max_fes max_nfe maxevals",
    "cr": "recombination",
    "runs": "repeats repetitions trials",
}


def has_float64(*platforms: str) -> None:
    """Raises `ValueError` unless at least one of these platforms has float64."""
    if all(platform.lower() in WITHOUT_FLOAT64 for platform in platforms):
        raise ValueError(f"a {platforms[0]} device has no float64: use dtype='float32'")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer of `jit`, `vmap` or `grad`, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def choice(what: str, name: object, known: Iterable[str]) -> str:
    """The member of `known` that `name` spells, in any letter case."""
    spellings = {option.lower(): option for option in known}
    if isinstance(name, str) and name.strip().lower() in spellings:
        return spellings[name.strip().lower()]
    nearest = [own for own in spellings if str(name).lower() in _ELSEWHERE.get(own, "").split()]
    nearest += difflib.get_close_matches(str(name).lower()[:100], spellings, n=1, cutoff=0.5)
    hint = f"did you mean {spellings[nearest[0]]!r}? " if nearest else ""
    options = f"choose from {', '.join(spellings.values())}" if spellings else "there are none"
    raise ValueError(f"unknown {what} {name!r}; {hint}{options}")


def count(what: str, value: Any, low: int, high: int | None = None) -> int:
    """A whole number in [low, high]. A float such as `1e5` is accepted, and a bool is not."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if whole and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    allowed = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise ValueError(f"{what} must be a whole number {allowed}, not {value!r}")


def number(
    what: str, value: object, low: float = -np.inf, high: float = np.inf, *, whole: bool = False
) -> Any:
    """A number in [low, high], or one for each run. A traced value is returned unchecked."""
    if is_traced(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0:
        raise ValueError(f"{what} must be a number, or one number per run, not {value!r}")
    good = (low <= array) & (array <= high) & (not whole or array == np.floor(array))
    if not good.all():
        kind = "a whole number" if whole else "a number"
        raise ValueError(f"{what} must be {kind} from {low:g} to {high:g}, not {array[~good][0]}")
    return array.astype(np.int32 if whole else np.float64)[()]


def one_number(what: str, value: Any, low: float = -np.inf) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise ValueError(f"{what} must be one number, not {value!r}")
    return float(number(what, value, low))


def flag(what: str, value: object) -> bool:
    """True or False. Other values, such as 1 or "yes", are refused."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{what} must be True or False, not {value!r}")
    return bool(value)
