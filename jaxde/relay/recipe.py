"""The numbers that the rules of `relay` use, and its table of contenders.

They were tuned together on the suites in experiments/default and experiments/bbob. Do not change
`RELAY`: a seed must give the same result in every release. Try other numbers in a new recipe.
The numbers within one method, such as the tolerances of a descent, stand in that method's file.
"""

import dataclasses
import enum
import functools
from typing import NamedTuple

from jaxde.algorithms.settling import HOPELESS
from jaxde.numerics.description import Description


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
# A descent sees only the basin that it starts in.
_OF_A_DESCENT = Votes(least=PerDim(9), per_dissent=1, most=PerDim(24))


class Contender(NamedTuple):
    method: Method
    part: Part | None = None
    share: Share = Share()  # with none, it starts only when a rule calls on it
    cost: Evals = Evals()  # of a usual attempt
    least: Evals = Evals()  # it does not start with fewer left
    votes: Votes = NO_VOTE
    is_local: bool = False  # it starts near the best point, so its agreement would prove nothing
    for_easy_problems: bool = False  # it need not wait for a dissent: see `turns.is_hard`


_COORDINATE_ROUNDS = 96  # enough to pin one variable's minimum among many

# Of two that are equally due, the earlier one starts. Checkpoints store tallies in this order.
_CONTENDERS = (
    Contender(Method.SCOUT, Part.OPENING),
    Contender(Method.CMAES, Part.REFINING, is_local=True),
    # Smooth objectives, and thin feasible regions.
    Contender(
        Method.DESCENT,
        Part.RANDOM_DESCENT,
        Share(with_gradients=5, with_constraints=3, usual=1),
        cost=Evals(steps=PerDim(10, 1, up_to=100)),
        least=Evals(steps=PerDim(2)),
        votes=_OF_A_DESCENT,
        for_easy_problems=True,
    ),
    # A quick look at the whole box. With restarts, larger populations do that better.
    Contender(
        Method.SCOUT,
        Part.SCOUT,
        Share(with_restarts=0.2, usual=1),
        cost=Evals(generations=PerDim(15, 5, up_to=17)),
        least=Evals(generations=PerDim(4)),
        votes=_OF_A_SEARCH,
        for_easy_problems=True,
    ),
    # Sums of one term for each variable. On any other objective it is soon barred.
    Contender(
        Method.COORDINATES,
        share=Share(usual=8),
        cost=Evals(rounds=_COORDINATE_ROUNDS),
        least=Evals(rounds=_COORDINATE_ROUNDS // 3),
        votes=_OF_A_SEARCH,
    ),
    # Rugged objectives, steps, kinks, integers and noise.
    Contender(
        Method.LARGER_CMAES,
        share=Share(usual=1.5),
        cost=Evals(learnings=3, populations=50),
        least=Evals(learnings=3),
        votes=_OF_A_SEARCH,
    ),
    Contender(
        Method.CMAES,
        share=Share(usual=1),
        cost=Evals(learnings=2, generations=PerDim(60)),
        least=Evals(learnings=1),
        votes=_OF_A_SEARCH,
    ),
    Contender(
        Method.COSHADE,
        share=Share(with_restarts=1, usual=2),
        cost=Evals(generations=PerDim(100, 25)),
        least=Evals(generations=PerDim(30, 15)),
        votes=_OF_A_SEARCH,
    ),
    # The trend of a rugged landscape. These two pay only if they can finish. So L-SRTDE, which
    # spends all that it is given, starts only if that leaves something for the others.
    Contender(
        Method.LARGEST,
        share=Share(usual=6),
        cost=Evals(generations=PerDim(60, 3)),
        least=Evals(generations=PerDim(40, 2)),
        votes=_OF_A_SEARCH,
    ),
    Contender(
        Method.LSRTDE,
        share=Share(usual=10),
        cost=Evals(per_variable=8000),
        least=Evals(per_variable=12_000),
        votes=_OF_A_SEARCH,
    ),
    # Better minima close to the best one: in the next basin, and under finer or coarser ripples.
    Contender(
        Method.DESCENT,
        share=Share(with_gradients=5, usual=0.3),
        cost=Evals(steps=PerDim(40, 4, up_to=100)),
        least=Evals(steps=PerDim(2)),
        is_local=True,
    ),
    Contender(
        Method.CMAES,
        share=Share(usual=1),
        cost=Evals(learnings=2, generations=PerDim(60)),
        is_local=True,
    ),
    Contender(
        Method.LARGER_CMAES,
        share=Share(usual=1),
        cost=Evals(learnings=9, populations=150),
        least=Evals(learnings=3),
        is_local=True,
    ),
)


class Ratio(NamedTuple):
    parts: int
    whole: int

    def of(self, count: int) -> int:
        return self.parts * count // self.whole


class ByPrecision(NamedTuple):
    float64: float
    float32: float


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The defaults are those of `relay`. A deviation is in widths of the box."""

    contenders: tuple[Contender, ...] = _CONTENDERS

    # Who competes (contest.py)
    for_fits: "Recipe | None" = None  # takes its place where a descent can use residuals
    is_exacting: bool = False  # whether the rules that came with `relay2` apply
    largest_grown: int = 200  # variables. Beyond, the large populations of restarts never finish.
    largest_for_coordinates: int = 1000  # variables. One round holds D² numbers.
    coordinate_rounds: int = _COORDINATE_ROUNDS
    larger_size: Ratio = Ratio(3, 2)  # of N, for the larger CMA-ES
    largest_factor: int = 8  # times N: enough members to average over ripples
    # L-SRTDE has 8 min(N, max(5 D / 2, 4)) members: its usual 20 D, unless N is small.
    lsrtde_size: Ratio = Ratio(5, 2)
    least_lsrtde: int = 4
    least_generations: int = 2  # a population does not start unless it can take one step
    gradient_cost: int = 2  # a gradient takes about as long as this many values
    products_per_value: int = 8  # of two columns of a Jacobian, in the time of one value
    line_trials: int = 3  # the values of a step beside its D differences
    learning_per_variable: PerDim = PerDim(100, 10, up_to=100)  # evaluations for a covariance

    # What an attempt may spend (briefs.py)
    reserve_divisor: int = 16  # this part of the budget is kept to refine the best point
    reserve_divisor_under_noise: int = 4  # refining by means is slow
    scout_divisor: int = 8  # a small budget must not all go on one look around
    lsrtde_share: Ratio = Ratio(2, 5)  # of the budget: it plans its shrinking by what it is given
    resampling_costs: int | None = None  # the most of one attempt, in its usual costs
    descent_evals: PerDim = PerDim(10_000, 100)  # with gradients: enough for a long valley
    descent_steps: PerDim = PerDim(200, 10)  # the same by differences, whose steps cost more
    spare_divisor: int = 8  # a descent spares this part of what is left, in case it fails
    spare_divisor_under_noise: int = 2  # even faint noise makes that likelier
    mean_draws: int = 32  # enough to compare two points
    last_mean_draws: int = 256  # for the value that is reported
    last_mean_divisor: int = 12  # but no more than this part of the budget

    # Where it starts (briefs.py)
    start_draws: int = 3  # a descent takes the best of so many random points, to skip bad regions
    wide_deviation: float = 0.2  # from anywhere, CMA-ES first samples most of the box
    near_deviation: float = 0.1  # near the best point it is at most this,
    near_narrowing: int = 100  # and down to about this many times less, to try all scales
    larger_deviation: float = 0.02  # the larger CMA-ES averages over ripples, so has at least this,
    larger_deviation_range: float = 0.08  # and up to this much more
    refining_deviation: float = 1e-3  # the point is nearly right
    refining_deviation_under_noise: float = 0.02  # any closer, and noise would hide the slope
    shrinking_chance: float = 0.5  # that a start of a hard fit is drawn toward 0,
    shrinking: int = 2  # by a uniform number to this power
    shake: int = 4  # in deviations: a local descent must start outside the leader's basin
    redraw_chance: float = 0.5  # or else a few variables go anywhere, as one atom of a cluster may
    redrawn_variables: int = 2  # about so many

    # When it is given up (giving_up.py, attempts.py)
    # A search's pace is a population's spread, or a descent's recent gain.
    hope: float = 1e5  # it is stopped at a lag of so many paces. Along a valley it gains many.
    hope_with_restarts: float = 1e3  # without gradients, a fresh start is then the better bet
    hopeless_spreads: int = HOPELESS  # once it has ended, its basin's floor is this near
    noise_band: int = 4  # in units of noise: values this close cannot be ranked by single draws
    crawling_factor: int = 3  # an attempt is slow after so many times its usual cost,
    shrinking_generations: PerDim = PerDim(5, 2)  # unless its spread falls by e in so many
    faint_noise: float = 1e-8  # in spreads of the opening. Descents can bear this much.
    loud_noise: float = 1e-6  # likewise. With more, a run refines until its budget ends.
    level: float = 1e-6  # of a plateau's height: values that differ by less are both on it
    noise_divisor: int = 100  # two values at one point show noise beyond `same_value` over this

    # Whose turn it is (turns.py)
    easy_dissents: int = 0  # with more, the problem is hard, and all contenders take part
    merit_per_win: int = 2  # a contender that has just found a better point gets three shares
    win_decay: int = 2  # each new win divides the older ones
    merit_of_agreeing: int = 4  # one that keeps voting for the leader will soon confirm it
    tiring: int = 25  # so many descents in vain halve their share,
    tiring_with_gradients: int = 100  # or so many if they are cheap
    foresight_with_restarts: float = 0.1  # of the next attempt's cost counts: long ones start early

    # When the answer is confirmed (votes.py, ending.py)
    same_value: ByPrecision = ByPrecision(2e-12, 2e-5)  # relative: what a long sum may round away
    doubt_factor: int = 2  # times the votes, if the leader is on a bound or on a plateau
    patience: PerDim = PerDim(500, 350)  # evaluations for each variable: see `has_stood_long`
    looks_around: bool = True  # whether descents alone are too little, however many agree
    confirmed: float = 0.999  # a confidence of 1, but for rounding
    nearly_confirmed: float = 0.66  # 1 less a scout's usual vote: from here, it may complete it
    trusted: float = 0.25  # the confidence that is a success if the run must end,
    trusted_votes: int = 2  # given so many votes, since one attempt alone proves nothing

    @functools.cached_property
    def description(self) -> Description:
        """Made once, since each call of `minimize` asks for it."""
        return Description([getattr(self, field.name) for field in dataclasses.fields(self)])


RELAY = Recipe()
