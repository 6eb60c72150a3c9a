"""The pieces that algorithms are made of, for your own. docs/own-algorithm.md shows their use.

Each works on a whole population: `x` has a row for each of the N members, and a parameter such as
F or CR is one number or has one for each member. The names in `__all__` keep working in later
releases, with the same seeded bits. Other names in the modules of this package are internal.
"""

from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.operators.adaptation import draw_CR, draw_F, gain_weights, lehmer_mean
from jaxde.operators.archive import Archive
from jaxde.operators.crossover import binomial_crossover, exponential_crossover
from jaxde.operators.donors import pick_donors, pick_pbest
from jaxde.operators.draws import Draws
from jaxde.operators.repair import repair_bounds
from jaxde.operators.roulette import pick_by_weight

__all__ = [
    "Archive",
    "Draws",
    "Fitness",
    "Space",
    "binomial_crossover",
    "draw_CR",
    "draw_F",
    "exponential_crossover",
    "gain_weights",
    "lehmer_mean",
    "pick_by_weight",
    "pick_donors",
    "pick_pbest",
    "repair_bounds",
]
