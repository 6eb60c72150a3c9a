"""The numbers that the rules of the default search use.

They were tuned together on the suites in experiments/default and experiments/bbob. A change here or
in `contenders.py` changes seeded results, so it needs a new `Relay.revision` and a minor version.
The numbers within one method, such as the tolerances of a descent, stand in that method's file.
"""

import dataclasses
import functools
from typing import NamedTuple

from jaxde.algorithms.settling import HOPELESS
from jaxde.auto.contenders import IN_GENERAL, ON_A_FIT, Contender, PerDim
from jaxde.numerics.description import Description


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
    """A deviation is in widths of the box."""

    contenders: tuple[Contender, ...] = IN_GENERAL

    # Who competes (contest.py)
    for_fits: "Recipe | None" = None  # takes its place where a descent can use residuals
    largest_grown: int = 200  # variables. Beyond, the large populations of restarts never finish.
    largest_for_coordinates: int = 1000  # variables. One round holds D² numbers.
    # Of N, for the larger CMA-ES. At D = 20, more members cannot finish in 1,000 D evaluations.
    larger_size: Ratio = Ratio(1, 1)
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
    # In usual costs. Without a limit, resampling creeps along a curved valley for the whole budget.
    resampling_costs: int | None = 3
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
    merit_per_win: int = 2  # extra shares for a contender that has just found a better point
    win_decay: int = 2  # each new win divides the older ones
    merit_of_agreeing: int = 4  # one that keeps voting for the leader will soon confirm it
    tiring: int = 25  # so many descents in vain halve their share,
    tiring_with_gradients: int = 100  # or so many if they are cheap
    # With restarts, only this part of its next attempt's cost counts against a contender, so that
    # long attempts start while they can still finish.
    foresight_with_restarts: float = 0.1

    # When the answer is confirmed (votes.py, ending.py)
    same_value: ByPrecision = ByPrecision(2e-12, 2e-5)  # relative: what a long sum may round away
    doubt_factor: int = 3  # times the votes, if the leader is on a bound or on a plateau
    patience: PerDim = PerDim(500, 350)  # evaluations for each variable: see `has_stood_long`
    looks_around: bool = True  # whether descents alone are too little, however many agree
    confirmed: float = 0.999  # a confidence of 1, but for rounding
    nearly_confirmed: float = 0.66  # from here on, one look around can confirm the leader
    trusted: float = 0.25  # the confidence that is a success if the run must end,
    trusted_votes: int = 2  # given so many votes, since one attempt alone proves nothing

    @functools.cached_property
    def description(self) -> Description:
        """Made once, since each call of `minimize` asks for it."""
        return Description([getattr(self, field.name) for field in dataclasses.fields(self)])


RELAY = Recipe(
    for_fits=Recipe(
        contenders=ON_A_FIT,
        larger_size=Ratio(3, 2),
        resampling_costs=None,
        hope=1e4,  # these descents do not crawl along valleys
        easy_dissents=3,  # a single peak already loses one descent in ten
        tiring=300,
        tiring_with_gradients=300,
        looks_around=False,  # the scout alone would cost several times the rest of an easy fit
    )
)
