"""Differential evolution in JAX: very many runs, fast, with the same bits on every processor."""

import importlib
from types import ModuleType

from jaxde import source  # noqa: F401  # isort: skip  # first, to see what is about to be imported
from jaxde import algorithms, migrations, operators, problems, recorders
from jaxde.algorithms import Setting
from jaxde.fit import fit
from jaxde.inputs.objectives.constraints import Constraint
from jaxde.inputs.objectives.host import host
from jaxde.inputs.objectives.noisy import noisy
from jaxde.inputs.objectives.residuals import residuals
from jaxde.inputs.space.bounds import Box
from jaxde.inputs.space.logarithms import Log
from jaxde.minimize import minimize
from jaxde.numerics.program import portable
from jaxde.numerics.random import run_key
from jaxde.numerics.user_rules import add_rule
from jaxde.outcome import Status
from jaxde.polish.options import Polish
from jaxde.recorders.recorder import Recorder
from jaxde.results.result import Result
from jaxde.solve import solve
from jaxde.store.load import load
from jaxde.version import STREAM, __version__

__all__ = [
    "STREAM",
    "Box",
    "Constraint",
    "Log",
    "Polish",
    "Recorder",
    "Result",
    "Setting",
    "Status",
    "__version__",
    "add_rule",
    "algorithms",
    "fit",
    "host",
    "load",
    "minimize",
    "noisy",
    "operators",
    "portable",
    "problems",
    "recorders",
    "residuals",
    "run_key",
    "solve",
]

migrations.let_pickles_find(Result)


def __getattr__(name: str) -> ModuleType:
    """Imports these subpackages on first use, because they need SciPy, which is slow to load."""
    if name in ("analysis", "scipy", "study"):
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")
