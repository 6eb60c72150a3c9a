"""Differential evolution in JAX: very many runs, fast, with the same bits on every processor."""

import importlib
from types import ModuleType

from jaxde import source  # noqa: F401  # isort: skip  # first, to see what is about to be imported
from jaxde import algorithms, moved, operators, problems, recorders
from jaxde.algorithms import Setting
from jaxde.batch.load import load
from jaxde.batch.minimize import minimize
from jaxde.core.outcome import Status
from jaxde.differentiable.solve import solve
from jaxde.fits.fit import fit
from jaxde.jobs.result import Result
from jaxde.numerics.program import portable
from jaxde.numerics.random import run_key
from jaxde.numerics.user_rules import add_rule
from jaxde.objectives.constraints import Constraint
from jaxde.objectives.host import host
from jaxde.objectives.noisy import noisy
from jaxde.objectives.residuals import residuals
from jaxde.polish.options import Polish
from jaxde.recorders.recorder import Recorder
from jaxde.space.bounds import Box
from jaxde.space.logarithms import Log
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

moved.install()


def __getattr__(name: str) -> ModuleType:
    """Imports these subpackages on first use, because they need SciPy, which is slow to load."""
    if name in ("analysis", "scipy", "study"):
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")
