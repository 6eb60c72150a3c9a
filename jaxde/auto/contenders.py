"""Who competes for the budget: one table for fits, and one for all other objectives."""

import enum
from typing import NamedTuple


class Method(enum.Enum):
    """What a stage does. A job's stages are numbered in this order, which checkpoints rely on."""

    SCOUT = enum.auto()  # plain DE
    COSHADE = enum.auto()
    CMAES = enum.auto()
    LARGER_CMAES = enum.auto()  # this and the next two only with restarts
    LSRTDE = enum.auto()
    LARGEST = enum.auto()  # Gaussian resampling, or CMA-ES if there are too many variables for it
    COORDINATES = enum.auto()
    DESCENT = enum.auto()
    SAMPLE = enum.auto()  # points all over the box
    AVERAGING = enum.auto()
    DECISION = enum.auto()


class Part(enum.Enum):
    """The contenders that a rule names. Every job has them."""

    OPENING = enum.auto()
    REFINING = enum.auto()
    RANDOM_DESCENT = enum.auto()
    SCOUT = enum.auto()  # the look around, before descents alone confirm an answer


class PerDim(NamedTuple):
    """`base + each * D`. Only the variables after the first `beyond`, and `up_to` a number, add."""

    base: int = 0
    each: int = 0
    up_to: int | None = None
    beyond: int = 0

    def at(self, dim: int) -> int:
        return self.base + self.each * max(min(dim, self.up_to or dim) - self.beyond, 0)


class Evals(NamedTuple):
    """A number of evaluations, as a sum of counts in units that grow with the problem."""

    steps: PerDim = PerDim()  # of a descent
    rounds: int = 0  # of the search along the coordinates
    learnings: int = 0  # of a covariance matrix
    generations: PerDim = PerDim()  # of the method's own population
    populations: int = 0  # of N, the algorithm's population
    per_variable: int = 0
    points: PerDim = PerDim()


class Share(NamedTuple):
    """Of the budget, relative to the other contenders'. The first one that applies counts."""

    with_gradients: float | None = None
    with_constraints: float | None = None
    with_restarts: float | None = None
    usual: float = 0


class Votes(NamedTuple):
    """How many votes of one contender confirm the leader."""

    least: PerDim
    per_dissent: int  # so many more for each of its own attempts that ended elsewhere
    most: PerDim


NO_VOTE = Votes(PerDim(), 0, PerDim())
_OF_A_SEARCH = Votes(least=PerDim(3), per_dissent=2, most=PerDim(20))
# A descent sees only the basin that it starts in. In a few variables, six starts that are spread
# out cover the box. In more they are little better than random ones, so the number rises to nine.
_OF_A_DESCENT = Votes(least=PerDim(6, 1, beyond=4, up_to=7), per_dissent=1, most=PerDim(24))
# A fit in more variables has more minima, and a wide wrong one could draw the first few descents.
_OF_A_DESCENT_ON_A_FIT = Votes(least=PerDim(4, 1, beyond=4), per_dissent=2, most=PerDim(each=10))


class Contender(NamedTuple):
    method: Method
    share: Share = Share()  # with none, it starts only when a rule calls on it
    cost: Evals = Evals()  # of a usual attempt
    least: Evals = Evals()  # it does not start with fewer left
    votes: Votes = NO_VOTE
    part: Part | None = None
    is_local: bool = False  # it starts near the best point, so its agreement would prove nothing
    for_easy_problems: bool = False  # it need not wait for a dissent: see `turns.is_hard`


COORDINATE_ROUNDS = 96  # enough to pin one variable's minimum among many

# What an attempt usually costs, and the least with which it starts
_DESCENT = Evals(steps=PerDim(10, 1, up_to=100)), Evals(steps=PerDim(2))
_LOCAL_DESCENT = Evals(steps=PerDim(40, 4, up_to=100)), Evals(steps=PerDim(2))
_SCOUT = Evals(generations=PerDim(15, 5, up_to=17)), Evals(generations=PerDim(4))
_COORDINATES = Evals(rounds=COORDINATE_ROUNDS), Evals(rounds=COORDINATE_ROUNDS // 3)
_CMAES = Evals(learnings=2, generations=PerDim(60)), Evals(learnings=1)
_LOCAL_CMAES = Evals(learnings=2, generations=PerDim(60)), Evals()
_LARGER = Evals(learnings=3, populations=50), Evals(learnings=3)
# The larger CMA-ES is the best on rugged objectives, but in a small budget only if it starts early.
_EARLY_LARGER = Evals(learnings=3, populations=50), Evals(learnings=2)
_LOCAL_LARGER = Evals(learnings=9, populations=150), Evals(learnings=3)
_COSHADE = Evals(generations=PerDim(100, 25)), Evals(generations=PerDim(30, 15))
_LARGEST = Evals(generations=PerDim(60, 3)), Evals(generations=PerDim(40, 2))
# L-SRTDE spends all that it is given, so it starts only if that leaves something for the others.
_LSRTDE = Evals(per_variable=8000), Evals(per_variable=12_000)
_SAMPLE = Evals(points=PerDim(512, -128, beyond=2, up_to=4)), Evals(points=PerDim(32))

# Of two that are equally due, the earlier one starts. Checkpoints store tallies in this order.
IN_GENERAL = (
    Contender(Method.SCOUT, part=Part.OPENING),
    Contender(Method.CMAES, part=Part.REFINING, is_local=True),
    # Smooth objectives, thin feasible regions, and peaks with no trend.
    Contender(
        Method.DESCENT,
        Share(with_gradients=5, with_constraints=3, with_restarts=4, usual=1),
        *_DESCENT,
        _OF_A_DESCENT,
        part=Part.RANDOM_DESCENT,
        for_easy_problems=True,
    ),
    # A quick look at the whole box. With restarts, larger populations do that better.
    Contender(Method.SCOUT, Share(with_restarts=0.2, usual=1), *_SCOUT, _OF_A_SEARCH),
    # Sums of one term for each variable. On any other objective it is soon barred.
    Contender(Method.COORDINATES, Share(usual=8), *_COORDINATES, _OF_A_SEARCH),
    # Rugged objectives, steps, kinks, integers and noise. DE suits variables that differ in kind.
    Contender(Method.LARGER_CMAES, Share(usual=3), *_EARLY_LARGER, _OF_A_SEARCH),
    Contender(Method.CMAES, Share(usual=1), *_CMAES, _OF_A_SEARCH),
    Contender(Method.COSHADE, Share(with_restarts=4, usual=2), *_COSHADE, _OF_A_SEARCH),
    # The trend of a rugged landscape. These two pay only if they finish, so they start early.
    Contender(Method.LARGEST, Share(usual=10), *_LARGEST, _OF_A_SEARCH),
    Contender(Method.LSRTDE, Share(usual=40), *_LSRTDE, _OF_A_SEARCH),
    # Better minima close to the best one: in the next basin, and under finer or coarser ripples.
    Contender(Method.DESCENT, Share(with_gradients=5, usual=0.3), *_LOCAL_DESCENT, is_local=True),
    Contender(Method.CMAES, Share(usual=1), *_LOCAL_CMAES, is_local=True),
    Contender(Method.LARGER_CMAES, Share(usual=1), *_LOCAL_LARGER, is_local=True),
    # Where all descents agree, only a narrow well can be lower. Evenly spread points find it best.
    Contender(
        Method.SAMPLE,
        Share(with_restarts=0, usual=1),
        *_SAMPLE,
        _OF_A_SEARCH,
        part=Part.SCOUT,
        for_easy_problems=True,
    ),
)

# On residuals a descent finds the floor of its basin in a dozen steps, so descents do most work.
ON_A_FIT = (
    Contender(Method.SCOUT, part=Part.OPENING),
    Contender(Method.CMAES, part=Part.REFINING, is_local=True),
    Contender(
        Method.DESCENT,
        Share(usual=30),
        *_DESCENT,
        _OF_A_DESCENT_ON_A_FIT,
        part=Part.RANDOM_DESCENT,
        for_easy_problems=True,
    ),
    Contender(
        Method.SCOUT, Share(with_restarts=0.2, usual=1), *_SCOUT, _OF_A_SEARCH, part=Part.SCOUT
    ),
    Contender(Method.COORDINATES, Share(usual=8), *_COORDINATES, _OF_A_SEARCH),
    Contender(Method.LARGER_CMAES, Share(usual=1.5), *_LARGER, _OF_A_SEARCH),
    Contender(Method.CMAES, Share(usual=1), *_CMAES, _OF_A_SEARCH),
    Contender(Method.COSHADE, Share(with_restarts=1, usual=2), *_COSHADE, _OF_A_SEARCH),
    Contender(Method.LARGEST, Share(usual=6), *_LARGEST, _OF_A_SEARCH),
    Contender(Method.LSRTDE, Share(usual=10), *_LSRTDE, _OF_A_SEARCH),
    Contender(Method.DESCENT, Share(usual=30), *_LOCAL_DESCENT, is_local=True),
    Contender(Method.CMAES, Share(usual=1), *_LOCAL_CMAES, is_local=True),
    Contender(Method.LARGER_CMAES, Share(usual=1), *_LOCAL_LARGER, is_local=True),
)
