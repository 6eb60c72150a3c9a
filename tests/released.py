"""Programs as they were written for 0.1.0. tests/promises/0.1.0 holds what they stored with it.

Do not edit the classes and functions here: their code is part of what was stored.
"""

import jax.numpy as jnp
import optax
from helpers import BOX, bowl
from jax.scipy.special import gammaln

import jaxde
from jaxde import algorithms
from jaxde.algorithms import Algorithm, Proposal, pytree
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import distinct
from jaxde.operators.repair import repair


@pytree
class OneFifth(Algorithm):
    """The example in the documentation of 0.1.0."""

    CR: float = 0.9

    def start(self, state, draws):
        return jnp.asarray(0.6, state.x.dtype)

    def propose(self, state, draws):
        (size, dim), x, F = state.x.shape, state.x, state.memory
        a, b, c = distinct(draws.words(3, size), size, [jnp.arange(size, dtype=jnp.int32)])
        step = F * (x[b] - x[c])
        mutant = repair("mirror", x[a] + step, x, state.space, draws)
        mask = binomial_mask(jnp.full(size, self.CR), dim, draws)
        return Proposal(jnp.where(mask, mutant, x), F, step)

    def adapt(self, state, selection, draws):
        F = jnp.where(selection.improved.mean() > 0.2, 1.05 * state.memory, state.memory / 1.05)
        return state.replace(memory=jnp.clip(F, 0.5, 1))


def shifted_rastrigin(x):
    return jaxde.problems.get("rastrigin", 2).fun(x - 0.5)


def then_unportable(x):
    return jnp.sum(gammaln(3 + x))


def search(options, **more):
    usual = {"fun": bowl, "bounds": BOX, "runs": 4, "batch_size": 4, "max_evals": 1500}
    return jaxde.minimize(**usual | options | more)


# Each was interrupted after the generation that stands beside it. `auto` was `coshade`.
JOBS = {
    "jde": (10, {"algorithm": "jde"}),
    "jde-islands": (10, {"algorithm": algorithms.islands(algorithms.jde(), 2)}),
    "zaharie": (10, {"algorithm": "zaharie"}),
    "auto": (70, {"algorithm": "coshade", "max_evals": 4000}),
    "auto-object": (70, {"algorithm": algorithms.coshade(), "max_evals": 4000}),
    "auto-restarts": (130, {"algorithm": "coshade", "restarts": True, "max_evals": 5000}),
    "subclass": (10, {"algorithm": OneFifth(name="one-fifth")}),
    "avoid-large": (10, {"algorithm": algorithms.avoid_large(algorithms.der9())}),
    **{name: (10, {"algorithm": name}) for name in ("jade", "jso", "soma", "crs8hc")},
    "adam": (20, {"algorithm": "der", "ftol": 9, "polish": optax.adam(0.01)}),
    "lbfgs": (7, {"fun": shifted_rastrigin, "algorithm": "der", "ftol": 99, "polish": True}),
}


def study():
    entries = [
        "jde",
        "zaharie",
        "auto",
        {"name": algorithms.auto(population=9), "label": "auto object"},
        {"name": algorithms.jde(tau=0.2), "label": "jde object"},
        OneFifth(name="one-fifth"),
    ]
    problems = ["beale", jaxde.problems.Problem("bowl", bowl, BOX)]
    cells = jaxde.study.design(entries, problems, runs=2, max_evals=100).cells
    options = cells[0].options | {"record": ("best", jaxde.recorders.moves(every=2))}
    recorded = jaxde.study.Cell("recorded", algorithms.der(), cells[0].problem, options)
    return jaxde.study.Study("Released", (*cells, recorded))


def study_of_a_rewritten_function(fun=shifted_rastrigin):
    """The name of its cell rests on the code of the rewrite, which changes between releases."""
    return jaxde.study.design("der", jaxde.problems.Problem("own", fun, BOX), runs=3, max_evals=200)


# Its constraint has no tag, and so is hashed.
ON_THE_HOST = {
    "fun": jaxde.host(bowl, tag="1"),
    "constraints": jaxde.Constraint(jaxde.host(sum), high=0.5),
    "algorithm": "der",
}
