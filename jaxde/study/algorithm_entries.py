"""An entry of `algorithms`, as one contender or a sweep of them."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxde import checks
from jaxde.algorithms import Algorithm, Setting, registry
from jaxde.study.keys import MOST_CELLS, RULES, Entry, as_text, listed, spelt, take_rules
from jaxde.study.model import Options


@dataclasses.dataclass(frozen=True)
class Contender:
    """An algorithm with its label and its own stop rules. `Cell` describes the other fields."""

    label: str
    algorithm: Algorithm
    rules: Options
    family: str = ""
    sweep: dict[str, object] = dataclasses.field(default_factory=dict)


def contenders_of(entry: object) -> tuple[int, Iterator[Contender]]:
    """One contender, or one for each combination of the options that are given as lists.

    They come with their number, and are made only on demand, so that too many are refused at once.
    """
    table: Entry = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    for key in [key for key in table if str(key).lower() == "options"]:
        options = table.pop(key)
        if not isinstance(options, Mapping):
            raise ValueError(f"options must be a table, not {options!r}")
        if twice := [key for key in options if key in table]:
            raise ValueError(f"the key {twice[0]!r} is given twice")
        table |= options
    name_key = next((key for key in table if str(key).lower() in ("name", "algorithm")), None)
    if name_key is None:
        raise ValueError("the key 'name' is missing, as in name = \"de\"")
    name = table.pop(name_key)
    if isinstance(name, Algorithm):
        table = spelt(table, ["label", *RULES])
        label = as_text("label", table.get("label", name.name))
        return 1, iter([Contender(label, name, take_rules(table))])
    name = checks.choice("algorithm", name, registry.CONSTRUCTORS)
    table = spelt(table, ["label", *RULES, *registry.option_names(name)])
    rules, label = take_rules(table), table.pop("label", None)
    if "settings" in table:
        fields = ("mutation", "F", "CR", "crossover")
        rows = listed("settings", table["settings"])
        table["settings"] = [
            Setting(**spelt(s, fields)) if isinstance(s, Mapping) else s for s in rows
        ]
    swept = {
        key: listed(key, values)
        for key, values in table.items()
        if isinstance(values, list | tuple | np.ndarray) and key not in ("settings", "enabled")
    }
    table |= {key: swept.pop(key)[0] for key in list(swept) if len(swept[key]) == 1}
    count = checks.count(
        "the size of the sweep", math.prod(map(len, swept.values())), 1, MOST_CELLS
    )
    fixed = {k: v for k, v in table.items() if k not in swept and k not in ("settings", "enabled")}
    family = _labelled(name, fixed) if label is None else as_text("label", label)

    def contender(values: tuple[object, ...]) -> Contender:
        sweep = dict(zip(swept, values, strict=True))
        algorithm = registry.get(name, **(table | sweep))
        if any(map(np.ndim, jax.tree.leaves(algorithm))):
            raise ValueError("a nested list does not sweep: add an entry for each value")
        return Contender(_labelled(family, sweep), algorithm, rules, family, sweep)

    return count, map(contender, itertools.product(*swept.values()))


def _labelled(name: str, options: Mapping[str, object]) -> str:
    shown = (f"{k}={v:.12g}" if isinstance(v, float) else f"{k}={v}" for k, v in options.items())
    return " ".join([name, *shown])
