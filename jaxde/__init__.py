"""Differential evolution in JAX: very many runs, fast, with the same bits on every processor."""

import importlib
from typing import Any

from jaxde import algorithms, problems
from jaxde.algorithms import Setting
from jaxde.batch.minimize import minimize
from jaxde.numerics.program import portable
from jaxde.numerics.random import run_key
from jaxde.operators.box import Box
from jaxde.search import recorders
from jaxde.search.constraints import Constraint
from jaxde.search.host import host
from jaxde.search.polish import Polish
from jaxde.search.recording import Recorder
from jaxde.search.result import Result, load
from jaxde.search.solve import solve
from jaxde.search.task import Status
from jaxde.version import STREAM, __version__

__all__ = [
    "STREAM",
    "Box",
    "Constraint",
    "Polish",
    "Recorder",
    "Result",
    "Setting",
    "Status",
    "__version__",
    "algorithms",
    "host",
    "load",
    "minimize",
    "portable",
    "problems",
    "recorders",
    "run_key",
    "solve",
]


def __getattr__(name: str) -> Any:
    """These bring SciPy and matplotlib with them, so they load on first use."""
    if name in ("analysis", "scipy", "study"):
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")
