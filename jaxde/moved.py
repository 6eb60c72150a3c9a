"""Released modules that have moved. Pickles name them, and so do some users' own algorithms."""

import functools
import importlib
import sys
from types import ModuleType

# Each old module, and where its names are now.
_MODULES = {
    "algorithms.base": "core.algorithm core.generation",
    "algorithms.competition": "algorithms.competitive",
    "algorithms.competitive_shade": "algorithms.coshade",
    "algorithms.crs": "algorithms.crs8hc",
    "algorithms.diversity": "algorithms.zaharie",
    "algorithms.island_model": "algorithms.islands",
    "algorithms.migrating": "algorithms.soma",
    "algorithms.montgomery": "algorithms.avoid_large",
    "algorithms.running_means": "algorithms.jade",
    "algorithms.self_adaptive": "algorithms.jde",
    "algorithms.shade": "algorithms.lshade algorithms.jso",
    "algorithms.state": "core.state",
    "descent.options": "polish.options",
    "numerics.exponential": "numerics.forms.exponential",
    "numerics.series": "numerics.forms.series",
    "numerics.trigonometric": "numerics.forms.trigonometric",
    "operators.box": "space.space space.bounds",
    "operators.selection": "space.fitness",
    "search.constraints": "objectives.constraints",
    "search.host": "objectives.host",
    "search.recorders": "recorders.built_in",
    "search.recording": "recorders.recorder",
    "search.result": "jobs.result",
}
_CLASSES = {"AvoidingLarge": "AvoidLarge", "Sade": "Jde"}


def _find(homes: str, name: str) -> object:
    for home in homes.split() if not name.startswith("__") else ():
        module = importlib.import_module(f"jaxde.{home}")
        if hasattr(module, _CLASSES.get(name, name)):
            return getattr(module, _CLASSES.get(name, name))
    raise AttributeError(name)


def install() -> None:
    for old, homes in _MODULES.items():
        module = sys.modules[f"jaxde.{old}"] = ModuleType(f"jaxde.{old}")
        vars(module)["__getattr__"] = functools.partial(_find, homes)
