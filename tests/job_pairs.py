"""Pairs of jobs that differ in one place. Each job is a function of the number that differs.

Every job has its minimum at (c, c), so its answer shows whose it is.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from helpers import BOX
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.scipy.sparse.linalg import cg

import jaxde

LOW, HIGH = 0.25, 0.75  # the two values of c


def long_array(c):
    """Its printed form leaves out the middle."""
    return np.where(np.arange(2000) == 1000, c, 0).astype(np.float32)


def minus_sum(data, x):
    return np.asarray(x) - data.sum()


@dataclasses.dataclass(frozen=True)
class PrintsAlike:
    c: float = dataclasses.field(repr=False, compare=False)

    def minus(self, x):
        return np.asarray(x) - np.float32(self.c)

    __call__ = minus


def through_python(call):
    like = jax.ShapeDtypeStruct((2,), np.float32)
    return lambda x: jax.pure_callback(call, like, x, vmap_method="broadcast_all")


def own_primitive(c):
    shift = Primitive("shift")
    shift.def_abstract_eval(lambda x: x)
    mlir.register_lowering(shift, mlir.lower_fun(lambda x: x - c, multiple_results=False))
    batching.primitive_batchers[shift] = lambda xs, axes: (shift.bind(*xs), axes[0])
    return shift.bind


# Ways to compute x - c.
CARRIERS = {
    "number": lambda c: lambda x: x - c,
    "array": lambda c: lambda x: x - jnp.sum(long_array(c)),
    "partial": lambda c: through_python(functools.partial(minus_sum, long_array(c))),
    "method": lambda c: through_python(PrintsAlike(c).minus),
    "object": lambda c: through_python(PrintsAlike(c)),
    "closure": lambda c: through_python(lambda x: np.asarray(x) - np.float32(c)),
    "primitive": own_primitive,
}


def with_own_rule(f):
    wrapped = jax.custom_jvp(lambda x: f(x))
    wrapped.defjvp(lambda xs, ts: (wrapped(*xs), ts[0]))
    return wrapped


def in_a_solver(f):
    """The operator's jaxpr keeps its constants: nothing hoists them."""

    def solved(x):
        shift = jax.jit(lambda v: v * (2 + f(jnp.zeros(2, np.float32))))
        return x + 1 / cg(shift, jnp.ones(2, np.float32))[0] - 2

    return solved


# Ways to hide a function in another jaxpr.
NESTS = {
    "jit": lambda f: jax.jit(lambda x: f(x)),
    "scan": lambda f: lambda x: lax.scan(lambda y, _: (f(y), None), x, length=1)[0],
    "while": lambda f: (
        lambda x: lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, f(s[1])), (0, x))[1]
    ),
    "cond": lambda f: lambda x: lax.cond(x[0] < 9, lambda y: f(y), lambda y: y, x),
    "checkpoint": lambda f: jax.checkpoint(lambda x: f(x)),
    "own rule": with_own_rule,
    "solver": in_a_solver,
}


class Nested(NamedTuple):
    carrier: str
    nests: tuple
    portable: object

    def __call__(self, c):
        shifted = CARRIERS[self.carrier](c)
        for name in self.nests:
            shifted = NESTS[name](shifted)
        return {"fun": lambda x: jnp.sum(shifted(x) ** 2), "portable": self.portable}

    def __str__(self):
        return " in ".join([self.carrier, *self.nests]) + f", portable={self.portable}"


def nested(count, seed):
    """Each carrier in turn, at a random depth."""
    rng, pairs = np.random.default_rng(seed), []
    for k in range(count):
        carrier = list(CARRIERS)[k % len(CARRIERS)]
        names = [name for name in NESTS if name != "solver" or carrier in ("number", "array")]
        nests = tuple(map(str, rng.choice(names, rng.integers(4), replace=False)))
        pairs.append(Nested(carrier, nests, ["auto", False][rng.integers(2)]))
    return pairs


def role(c):
    """Both trace to (a - 2 b)², and x is b in one and a in the other."""
    if c == LOW:
        given = np.full(2, 2 * c, np.float32)
        return {"fun": lambda x: jnp.sum((given - 2 * x) ** 2)}
    return {"fun": lambda x, b: jnp.sum((x - 2 * b) ** 2), "args": (np.full(2, c / 2, np.float32),)}


def misfit(x, table):
    return ((x - table["y"].mean()) ** 2).sum()


def table(c, swapped=False):
    other = LOW + HIGH - c
    columns = {"z": [other], "y": [c]} if swapped and c == HIGH else {"y": [c], "z": [other]}
    return pd.DataFrame(columns | {"site": ["north"], "day": [pd.Timestamp(2020, 1, 1)]})


def on_host(fun, **options):
    return {"fun": jaxde.host(fun, tag="1")} | options


@dataclasses.dataclass
class Config:
    c: float


def renamed(c):
    """The box differs in nothing but a name, which changes the variables' order."""

    def fun(p):
        return sum((value - (LOW if "a" in p else HIGH)) ** 2 for value in p.values())

    return on_host(fun, bounds={"a" if c == LOW else "z": BOX[0], "m": BOX[1]})


OTHERS = {
    "array in a solver": Nested("array", ("solver",), False),
    "input's role": role,
    "column": lambda c: {"fun": misfit, "args": (table(c),)},
    "column's name": lambda c: {"fun": misfit, "args": (table(c, swapped=True),)},
    "column on the host": lambda c: on_host(misfit, args=(table(c),)),
    "column's name on the host": lambda c: on_host(misfit, args=(table(c, swapped=True),)),
    "column of a run": lambda c: on_host(misfit, run_args=([table(c)] * 2,)),
    "index": lambda c: on_host(
        lambda x, s: ((x - s[LOW]) ** 2).sum(),
        args=(pd.Series([LOW, HIGH], [c, LOW + HIGH - c]),),
    ),
    "mask": lambda c: on_host(
        lambda x, y: ((x - y.mean()) ** 2).sum(),
        run_args=(np.ma.masked_not_equal([[LOW, HIGH]] * 2, c),),
    ),
    "dataclass": lambda c: on_host(lambda x, o: ((x - o.c) ** 2).sum(), args=(Config(c),)),
    "variable's name": renamed,
    "limit": lambda c: {"fun": jnp.sum, "constraints": jaxde.Constraint(lambda x: x, c, 9)},
}
