"""What a search can record in each generation, without changing a bit of it.

In `record=` of `minimize`, give the name of a function here, or call it to set its options.
`result.record[name]` is then an array with the run axis first, if there is one, and the slots next.

A slot is a stretch of the search, by default one generation. With `every=k`, slot j ends at
generation j k, and slot 0 is the first population. With `at=[...]`, the slots end at those numbers
of evaluations. The number of slots follows from the budget, not from how long a run took. In the
slots after a run's end, counts and gains are 0, and all else keeps its last value. `first_hits` and
`best_within` have a slot for each target or budget that you give them.

Example:
    >>> record = ["nfev", jaxde.recorders.best(at=[100, 200, 400])]
    >>> result = jaxde.minimize(jnp.sum, [(0, 1)] * 2, runs=5, algorithm="der", record=record)
    >>> result.record["best"].shape
    (5, 3)
"""

from jaxde.recorders.built_in import (
    best,
    clusters,
    improvement,
    moves,
    nfev,
    parameters,
    population,
    population_fun,
    spread,
    successes,
    uses,
    variance,
)
from jaxde.recorders.by_evaluation import best_within, first_hits
from jaxde.recorders.recorder import Generation, Recorder

__all__ = [
    "Generation",
    "Recorder",
    "best",
    "best_within",
    "clusters",
    "first_hits",
    "improvement",
    "moves",
    "nfev",
    "parameters",
    "population",
    "population_fun",
    "spread",
    "successes",
    "uses",
    "variance",
]
