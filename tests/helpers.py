import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.algorithms.registry import CONSTRUCTORS

ROOT = Path(__file__).parent.parent
BOX = [(-2, 2)] * 2
NOT_SWEPT = "auto", "relay2", "jde", "competitive", "de", "local"
NAMES = [name for name in CONSTRUCTORS if name not in NOT_SWEPT]
DISTINCT = [name for name in NAMES if name not in ("der9", "debest9")]  # the halves of debr18


def bowl(x, centre=0.5):
    return ((x - centre) ** 2).sum()


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def assert_same(a, b):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right)


def rows_of(result, index):
    return jax.tree.map(lambda leaf: leaf[index], result)


def step(algorithm, state, fun):
    points, state = algorithm.ask(state)
    return algorithm.tell(state, np.array([fun(point) for point in np.asarray(points)]))


def start_python(*arguments, cwd=None, **environment):
    path = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    env = os.environ | {"PYTHONPATH": path} | environment
    if "XDG_CACHE_HOME" in environment:  # the command line's own cache, and not the shared one
        env = {name: value for name, value in env.items() if not re.match("JAX.*CACHE", name)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=cwd, env=env, **pipes)


def output_of(process):
    try:
        out, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, out + errors
    return out.strip()


def python(*arguments, **options):
    return output_of(start_python(*arguments, **options))
