"""Programs for 0.2.0 with parts that it could not see into. tests/promises/0.2.0 has their files.

Do not edit the functions here: their code is part of what was stored.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from helpers import BOX
from jax.scipy.sparse.linalg import cg

import jaxde


def mean_square(data, x):
    return np.float32(np.mean((data[:, None] - np.asarray(x)) ** 2))


def with_callback(middle=1.0):
    data = np.zeros(2000)
    data[500:1500] = middle
    call, like = functools.partial(mean_square, data), jax.ShapeDtypeStruct((), np.float32)
    return lambda x: jax.pure_callback(call, like, x, vmap_method="sequential")


def with_inner_constant(first=1.0):
    A = np.diag([first, 2.0])
    return lambda x: jnp.sum((cg(jax.jit(lambda v: A @ v), x)[0] - 0.25) ** 2)


def on_tables(p, own, shared):
    return (p["a"] - own.y.mean()) ** 2 + (p["b"] - shared.y.mean()) ** 2


def first_member(generation):
    return generation.state.x[0, 0]


def job(name, change=1.0, **more):
    table = pd.DataFrame({"y": [0.25, 0.75], "site": ["north", "south"]})
    options = {
        "callback": {"fun": with_callback(change), "dtype": "float32"},
        "inner-constant": {"fun": with_inner_constant(change), "portable": False},
        "tables": {
            "fun": jaxde.host(on_tables, tag="1"),
            "bounds": {"a": (-2, 2), "b": (-2, 2)},
            "run_args": ([table, table.assign(y=change)],),
            "args": (table,),
            "record": jaxde.Recorder("first", first_member, at=[100, 200]),
        },
    }[name]
    return jaxde.minimize(**{"bounds": BOX, "runs": 2, "algorithm": "der"} | options | more)


def study(middle=1.0):
    """The first cell had ended, and the second was under way."""
    problem = jaxde.problems.Problem("callback", with_callback(middle), BOX)
    options = {"runs": 2, "dtype": "float32", "max_evals": 1000, "ftol": 0}
    cells = [jaxde.study.Cell(a, jaxde.algorithms.get(a), problem, options) for a in ("der", "de")]
    return jaxde.study.Study("callbacks", tuple(cells))
