"""After an attempt: whether the run ends and with what status, or else what it does next."""

import jax.numpy as jnp
from jax import Array

from jaxde.auto import briefs, turns, votes
from jaxde.auto.contenders import Method, Part
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.numerics.trees import choose
from jaxde.outcome import DONE, Outcome, Status, first_status


def next_attempt(contest: Contest, outcome: Outcome) -> Outcome:
    """The first of these that is due: a refinement, the last mean, the end, a look, or a turn."""
    now: Standings = outcome.memory
    left, last_mean = contest.left(outcome), briefs.allowance_of_the_last_mean(contest)
    room = left - jnp.where(now.is_noisy, last_mean + contest.recipe.mean_draws, 0)
    waits, is_late = turns.waits(contest, now, room), left <= contest.reserve(now)

    scouts = must_look_around(contest, now, waits)
    confirmed = is_confirmed(contest, outcome)
    sweeps = confirmed & must_sweep(contest, now, room)
    is_finished = (
        (confirmed & ~scouts & ~sweeps)
        | (waits == jnp.inf).all()  # nobody can start
        | is_a_single_point(contest)
    )
    is_rough = now.is_rough | gains_by_averaging(contest, now)
    refines = is_rough & (is_finished | is_late) & can_refine(contest, now, room)
    is_over = ((is_finished | (is_late & now.is_noisy)) & ~refines) | now.is_last
    averages = is_over & now.is_noisy & ~now.is_last & (left > 0)

    chosen = jnp.where(sweeps, contest.hopping, jnp.argmin(waits).astype(jnp.int32))
    chosen = jnp.where(scouts, contest.row(Part.SCOUT), chosen)
    chosen = jnp.where(refines, contest.row(Part.REFINING), chosen)
    stage = jnp.array([contest.stage(each.method) for each in contest.contenders])[chosen]
    allowance = briefs.allowances(contest, outcome, room)[chosen]
    brief = briefs.at_the_leader(
        contest, now, jnp.where(averages, last_mean.clip(0, left), allowance)
    )
    status = jnp.where(is_trusted(contest, outcome), Status.CONVERGED, Status.BUDGET)
    return outcome.replace(
        stage=jnp.where(averages, contest.stage(Method.AVERAGING), jnp.where(is_over, DONE, stage)),
        status=status.astype(jnp.int32),
        memory=now._replace(
            brief=choose(averages, brief, briefs.placed(contest, outcome, brief, chosen)),
            # The last mean is booked to the opening, since that has no vote and no further turn.
            contender=jnp.where(averages, contest.row(Part.OPENING), chosen),
            began=outcome.nfev,
            is_last=averages,
        ),
    )


def is_confirmed(contest: Contest, outcome: Outcome) -> Array:
    """With restarts it never is, and the run uses its whole budget."""
    is_sure = votes.confidence(contest, outcome.memory) > contest.recipe.confirmed
    return (not contest.task.restarts) & (is_sure | has_stood_long(contest, outcome))


def has_stood_long(contest: Contest, outcome: Outcome) -> Array | bool:
    """A minimum that few attempts find gets few votes. It counts if nothing has long beaten it."""
    if not (contest.is_fit or contest.sweeps_integers):
        return False
    patience = contest.dim * contest.recipe.patience.at(contest.dim)
    is_old = outcome.nfev - outcome.memory.led_since > patience
    has_votes = outcome.agreeing >= contest.recipe.trusted_votes
    return is_old & has_votes & ~turns.is_sweeping(contest, outcome.memory)


def must_sweep(contest: Contest, now: Standings, room: Array) -> Array:
    """Before a run ends as confirmed, descents try the neighbours of its integers, if they can."""
    return turns.is_sweeping(contest, now) & turns.can_start(contest, now, room)[contest.hopping]


def must_look_around(contest: Contest, now: Standings, waits: Array) -> Array:
    """If descents have nearly confirmed the leader, and nothing else was tried, the scout is."""
    is_wide = contest.has_vote & ~contest.uses(Method.DESCENT)
    has_looked = (is_wide & (now.tries > now.barred)).any()  # a try that proved futile is no look
    is_near = votes.confidence(contest, now) > contest.recipe.nearly_confirmed
    can_scout = waits[contest.row(Part.SCOUT)] < jnp.inf
    return (
        (contest.recipe.looks_around and not contest.task.restarts)
        & is_near
        & ~has_looked
        & can_scout
    )


def is_a_single_point(contest: Contest) -> Array:
    return ~contest.task.space.free.any()


def gains_by_averaging(contest: Contest, now: Standings) -> Array:
    """Under more than faint noise each refinement helps, so they get the rest of the budget."""
    return now.noise > contest.recipe.loud_noise * now.scale


def can_refine(contest: Contest, now: Standings, room: Array) -> Array:
    fits = room >= contest.least[contest.row(Part.REFINING)]
    return fits & ~is_a_single_point(contest) & ~now.is_last


def is_trusted(contest: Contest, outcome: Outcome) -> Array:
    """Whether the run would count as a success if it ended now. A confirmed one always does."""
    recipe = contest.recipe
    is_enough = votes.confidence(contest, outcome.memory) >= recipe.trusted
    is_enough |= has_stood_long(contest, outcome)
    return ((outcome.agreeing >= recipe.trusted_votes) & is_enough) | is_a_single_point(contest)


def is_flat(contest: Contest, now: Standings) -> Array:
    """The opening has used the whole budget, and has seen one value only. That bars its row."""
    return now.barred[contest.row(Part.OPENING)]


def with_status(contest: Contest, outcome: Outcome, is_between_attempts: Array) -> Outcome:
    """The run with the first status that applies, and sent on to any polish if it has ended."""
    task, fitness, now = contest.task, outcome.fitness, outcome.memory
    statuses = {
        Status.TARGET: (fitness.value <= task.target) & (is_between_attempts | ~now.is_noisy),
        Status.FLAT: is_flat(contest, now),
        Status.BUDGET: ~is_between_attempts,  # for now: the run goes on
    }
    status = first_status(fitness, statuses, outcome.status)
    is_improvable = ((status == Status.CONVERGED) | (status == Status.BUDGET)) & ~now.is_noisy
    last = jnp.where(is_improvable & (task.polish is not None), len(contest.methods), DONE)
    stage = jnp.where((status == Status.TARGET) | (outcome.stage == DONE), last, outcome.stage)
    return outcome.replace(status=status, stage=stage.astype(jnp.int32))


def renewed(contest: Contest, outcome: Outcome) -> Outcome:
    """A run that had ended, once its budget has grown. It goes on unless it was confirmed."""
    now: Standings = outcome.memory
    going = next_attempt(contest, outcome.replace(memory=now._replace(is_last=jnp.array(False))))
    going = with_status(contest, going, is_between_attempts=jnp.array(True))
    stays = (outcome.status == Status.CONVERGED) & is_confirmed(contest, outcome)
    stays &= ~must_sweep(contest, now, contest.left(outcome))
    return choose(stays, outcome.replace(stage=jnp.int32(DONE)), going)
