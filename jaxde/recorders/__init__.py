"""What a search can record in each generation, without changing a bit of it.

Pass `record=` to `minimize` a name from here, or the result of calling it. Those with slots take
`every=k`, for a slot every k generations, or `at=[...]`, for slots that end at those numbers of
evaluations. `result.record[name]` is then an array with the run first and the slot second.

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
from jaxde.recorders.recorder import Generation, Recorder

__all__ = [
    "Generation",
    "Recorder",
    "best",
    "clusters",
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
