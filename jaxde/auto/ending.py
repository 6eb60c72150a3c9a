"""After an attempt: whether the run ends and with what status, or else what it does next."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.state import MOST_EVALS
from jaxde.auto import briefs, turns, votes
from jaxde.auto.contenders import Method
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.numerics.trees import choose, first_that_applies
from jaxde.outcome import DONE, Outcome, Status, first_status

_CONFIRMED = 0.999  # a confidence of 1, but for rounding
_NEARLY_CONFIRMED = 0.66  # from here on, the tries that are owed can bring the missing votes
_TRUSTED, _TRUSTED_VOTES = 0.25, 2  # these make a success, if the run must end unconfirmed
_LOUD_NOISE = 1e-6  # in spreads of the opening. With more, every further refinement helps.


class Action(enum.IntEnum):
    END = enum.auto()
    REFINE = enum.auto()  # the best point, by CMA-ES
    LAST_MEAN = enum.auto()  # of the leader, under noise
    OWED_TRY = enum.auto()  # see `turns.owes`
    NEXT_TURN = enum.auto()


def next_action(
    contest: Contest, outcome: Outcome, waits: Array, room: Array, owed: Array
) -> Array:
    """Every run that does not reach its target ends here."""
    now: Standings = outcome.memory
    left, can_start = contest.left(outcome), waits < jnp.inf
    is_owed = (owed & can_start).any()
    has_finished = (
        (is_confirmed(contest, outcome) & ~is_owed)
        | ~can_start.any()  # as a rule, for lack of budget
        | _is_a_single_point(contest)
    )
    only_the_reserve_is_left = left <= contest.reserve(outcome)
    is_over = has_finished | (only_the_reserve_is_left & now.is_noisy)
    # Under loud noise even a confirmed run goes on refining, until its budget ends.
    needs_refining = now.is_rough | (now.noise > _LOUD_NOISE * now.scale)
    can_refine = (room >= contest.contenders["refinement"].least) & ~_is_a_single_point(contest)
    return first_that_applies(
        (now.is_last, Action.END),
        ((is_over | only_the_reserve_is_left) & needs_refining & can_refine, Action.REFINE),
        (is_over & now.is_noisy & (left > 0), Action.LAST_MEAN),
        (is_over, Action.END),
        (is_owed & is_confirmed(contest, outcome, _NEARLY_CONFIRMED), Action.OWED_TRY),
        otherwise=Action.NEXT_TURN,
    )


def after_an_attempt(contest: Contest, outcome: Outcome) -> Outcome:
    """The run with its next stage, and with the status that it would have if it ended now."""
    now: Standings = outcome.memory
    left, last_mean = contest.left(outcome), briefs.last_mean(contest)
    room = left - jnp.where(now.is_noisy, last_mean + briefs.MEAN_DRAWS, 0)
    owed = turns.owes(contest, now)
    waits = turns.waits(contest, now, room, owed)
    action = next_action(contest, outcome, waits, room, owed)
    averages = action == Action.LAST_MEAN
    chosen = first_that_applies(
        (action == Action.REFINE, contest.row("refinement")),
        (averages, contest.row("opening")),  # which has no vote and no further turn
        (action == Action.OWED_TRY, jnp.where(owed, waits, jnp.inf).argmin()),
        otherwise=waits.argmin(),
    )
    stages = jnp.array([contest.stage(each.method) for each in contest.contenders.values()])
    stage = jnp.where(averages, contest.stage(Method.AVERAGING), stages[chosen])
    mean = briefs.at_the_leader(contest, now, last_mean.clip(0, left))
    brief = choose(averages, mean, briefs.of_an_attempt(contest, outcome, chosen, room))
    status = jnp.where(_is_trusted(contest, outcome, owed), Status.CONVERGED, Status.BUDGET)
    return outcome.replace(
        stage=jnp.where(action == Action.END, DONE, stage),
        status=status.astype(jnp.int32),
        memory=now._replace(brief=brief, contender=chosen, began=outcome.nfev, is_last=averages),
    )


def is_confirmed(contest: Contest, outcome: Outcome, enough: float = _CONFIRMED) -> Array:
    """With restarts it never is, and the run uses its whole budget."""
    is_sure = votes.confidence(contest, outcome.memory) > enough
    return (not contest.task.restarts) & (is_sure | _has_stood_long(contest, outcome))


def _has_stood_long(contest: Contest, outcome: Outcome) -> Array | bool:
    """On a fit or with integers, few attempts may find the minimum. It counts if none beats it."""
    if not contest.is_fit and contest.task.space.integer is None:
        return False
    dim, age = contest.dim, outcome.nfev - outcome.memory.led_since
    patience = min(dim * (500 + 350 * dim), MOST_EVALS)  # 7,600 evaluations in four variables
    # A doubtful leader must stand twice as long, since zoomed descents use up a part of that.
    is_old = jnp.where(votes.is_doubtful(contest, outcome.memory), age // 2, age) > patience
    # Residuals that look like noise leave little for a better fit to explain, so such a leader
    # needs no second vote. Beyond four variables that says less: wrong minima can come close.
    short_patience = min(max(70 * dim**2, 4 * dim**4), patience)  # 1,120 in four variables
    is_plausible = outcome.memory.leader.is_plausible
    return (is_old & (outcome.agreeing > 1)) | (is_plausible & (age > short_patience))


def _is_trusted(contest: Contest, outcome: Outcome, owed: Array) -> Array:
    """Whether the run would count as a success if it ended now, as for lack of budget."""
    now: Standings = outcome.memory
    cast = jnp.where(contest.has_vote, now.votes, 0).sum()
    has_votes = (votes.confidence(contest, now) >= _TRUSTED) & (cast >= _TRUSTED_VOTES)
    is_untried_plateau = ~now.is_isolated & owed[contest.zooms].any()
    is_trusted = (has_votes | _has_stood_long(contest, outcome)) & ~is_untried_plateau
    return is_trusted | _is_a_single_point(contest)


def _is_a_single_point(contest: Contest) -> Array:
    return ~contest.task.space.free.any()


def with_status(contest: Contest, outcome: Outcome, is_between_attempts: Array) -> Outcome:
    """The run with the first status that applies, and sent on to any polish if it has ended."""
    task, fitness, now = contest.task, outcome.fitness, outcome.memory
    statuses = {
        Status.TARGET: (fitness.value <= task.target) & (is_between_attempts | ~now.is_noisy),
        Status.FLAT: now.is_flat,
        Status.BUDGET: ~is_between_attempts,  # for now: the run goes on
    }
    status = first_status(fitness, statuses, outcome.status)
    is_improvable = ((status == Status.CONVERGED) | (status == Status.BUDGET)) & ~now.is_noisy
    last = jnp.where(is_improvable & (task.polish is not None), len(contest.methods), DONE)
    stage = jnp.where((status == Status.TARGET) | (outcome.stage == DONE), last, outcome.stage)
    return outcome.replace(status=status, stage=stage.astype(jnp.int32))


def renewed(contest: Contest, outcome: Outcome) -> Outcome:
    """A run that had ended, once its budget has grown. It goes on unless it was confirmed."""
    now = outcome.memory._replace(is_last=jnp.array(False))
    going = after_an_attempt(contest, outcome.replace(memory=now))
    going = with_status(contest, going, is_between_attempts=jnp.array(True))
    stays = (outcome.status == Status.CONVERGED) & is_confirmed(contest, outcome)
    stays &= ~turns.owes(contest, now).any()
    return choose(stays, outcome.replace(stage=jnp.int32(DONE)), going)
