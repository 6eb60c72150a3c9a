"""Who competes for the budget."""

import enum
from typing import NamedTuple

from jaxde.run.task import Task


class Method(enum.Enum):
    """What a stage does. A job's stages are numbered in this order."""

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


class Votes(NamedTuple):
    """How many votes of one contender confirm the leader."""

    least: int
    per_dissent: int  # so many more for each of its own attempts that ended elsewhere
    most: int


class Contender(NamedTuple):
    method: Method
    share: float = 0  # of the budget. With none, it starts only when a rule calls on it.
    cost: int = 0  # the evaluations of a usual attempt
    least: int = 0  # it does not start with fewer left
    votes: Votes | None = None  # with none, it starts near the best point, and so proves nothing
    zooms: bool = False  # see `descents/zoom.py`


COORDINATE_ROUNDS = 96  # enough to pin one variable's minimum among many
MOST_ZOOMED = 20  # variables. Beyond, no draw would get enough of their sizes right.


def line_up(
    task: Task, members: dict[Method, int], step: int, is_exact: bool
) -> dict[str, Contender]:
    """By name. Of two that are equally due, the earlier one starts.

    Args:
        task: the job.
        members: the size of each population that the job has.
        step: what a step of a descent is worth, in evaluations.
        is_exact: whether descents have derivatives, and need no differences.
    """
    D, N, restarts = task.space.dim, members[Method.SCOUT], task.restarts
    learning = D * (100 + 10 * min(D, 100))  # the evaluations in which CMA-ES learns a covariance

    # A descent sees only the basin that it starts in. In a few variables, six starts that are
    # spread out cover the box. In more they are little better than random ones. In hundreds, a
    # rugged objective has so many minima that not even two would agree.
    votes = Votes(least=min(max(D + 2, 6), 9) if D <= 100 else 4, per_dissent=1, most=24)
    if task.suits_marquardt:  # it takes only a dozen steps, so descents do most of the work
        share, nearby, votes = 30.0, 30.0, Votes(least=max(D, 4), per_dissent=2, most=10 * D)
    elif is_exact:
        share, nearby = 5, 5
    else:
        share, nearby = 3 if task.constrained else 4 if restarts else 1, 0.3
    descent = Contender(Method.DESCENT, share, (10 + min(D, 100)) * step, 2 * step, votes)
    hop = Contender(Method.DESCENT, nearby, 4 * descent.cost, descent.least)

    def search(method: Method, share: float, cost: int, least: int) -> Contender:
        return Contender(method, share, cost, least, Votes(least=3, per_dissent=2, most=20))

    rounds, small = COORDINATE_ROUNDS * (D + 1), members[Method.CMAES]
    table = {
        "opening": Contender(Method.SCOUT),
        "refinement": Contender(Method.CMAES),
        # Smooth objectives, thin feasible regions, and peaks with no trend.
        "descent": descent,
        # A quick look at the whole box. With restarts, larger populations do that better.
        "scout": search(Method.SCOUT, 0.2 if restarts else 1, (15 + 5 * min(D, 17)) * N, 4 * N),
        # Sums of one term for each variable. On any other objective it is soon barred.
        "coordinates": search(Method.COORDINATES, 8, rounds, rounds // 3),
        # Rugged objectives, steps, kinks, integers and noise. DE suits variables of unlike kinds.
        "cmaes": search(Method.CMAES, 1, 2 * learning + 60 * small, learning),
        "coshade": search(Method.COSHADE, 4 if restarts else 2, 25 * (D + 4) * N, 15 * (D + 2) * N),
        # A better minimum in the next basin. Among kinks that is close, however wide the box.
        "hop": hop._replace(zooms=task.nature.has_kinks),
    }
    if task.space.integer is not None:  # each integer one step down, and one step up
        table["neighbour"] = hop
    if not restarts and not task.suits_marquardt:  # a narrow well, which all descents have missed
        table["sample"] = search(Method.SAMPLE, 1, 128 * (6 - min(max(D, 2), 4)), 32)
    if D <= MOST_ZOOMED:  # a box that is far too wide
        table["zoomed descent"] = descent._replace(zooms=True)
    if most := members.get(Method.LARGEST):  # the trend of a rugged landscape
        table["larger cmaes"] = search(Method.LARGER_CMAES, 3, 3 * learning + 50 * N, 2 * learning)
        # These two pay only if they finish, so they start early.
        table["largest"] = search(Method.LARGEST, 10, (60 + 3 * D) * most, (40 + 2 * D) * most)
        table["lsrtde"] = search(Method.LSRTDE, 40, 8000 * D, 12_000 * D)
    # A population must be able to take one step.
    return {
        name: each._replace(least=max(each.least, 2 * members.get(each.method, 0)))
        for name, each in table.items()
    }
