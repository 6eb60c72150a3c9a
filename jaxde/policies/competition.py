"""The policy of `relay`: methods compete for the budget, and vote on the answer.

An *attempt* is one search by one *contender*, then a descent if its point is not yet settled, and
under noise an average of fresh values. The best attempt so far is the *leader*. An attempt that
ends at the leader votes for it, and one that beats it takes its place and cancels the votes.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.cmaes import CmaEs, CmaEsState
from jaxde.algorithms.coshade import CoShade
from jaxde.algorithms.resampling import Resampling
from jaxde.algorithms.settling import HOPELESS
from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import DONE, Outcome, Status
from jaxde.core.state import State
from jaxde.numerics.random import CHOICES, child_key
from jaxde.numerics.trees import choose
from jaxde.operators import folding
from jaxde.operators.draws import Draws
from jaxde.operators.repair import mirror, spread_over
from jaxde.operators.statistics import is_on_a_bound
from jaxde.policies.contenders import OPENING, REFINING, SCOUT, Roster
from jaxde.search.coordinates import Coordinates
from jaxde.search.descent import Descent
from jaxde.search.episode import Episode
from jaxde.search.policy import Brief, Ending, Found, Opening, Policy, Rival
from jaxde.search.task import Stage, Task
from jaxde.space.fitness import Fitness, worst_like

_LAST_SHARE, _LAST_SHARE_UNDER_NOISE = 16, 4  # one part in so many is kept to refine the best point
_AVERAGED, _AVERAGED_AT_LAST = 32, 256  # evaluations
_FAINT_NOISE = 1e-8  # in spreads of the first population. Descents can bear this much.
_TIRING = {False: 25, True: 100}  # descents in vain that halve their share, by `is_exact`
_EARNED = 0.25  # the share of a confirmation that is a success when the budget ends
_SAME_VALUE = {"float64": 2e-12, "float32": 2e-5}


class Standings(NamedTuple):
    brief: Brief  # for the next stage
    contender: Array  # whose attempt is under way
    began: Array  # the evaluations before that attempt
    came_from: Array  # its last stage
    found: Found  # by that stage
    leader: Found
    tries: Array  # by contender, like the next four
    votes: Array
    wins: Array  # recent ones count more
    spent: Array
    barred: Array
    scale: Array  # the spread of the first population
    noise: Array  # positive once there is known to be any
    descends: Array  # the last stage asks for a descent
    is_isolated: Array  # the last vote was for the leader's place, and not only for its value
    is_guess_best: Array  # the best point is where `x0` led
    is_rough: Array  # the best point is not settled, and has not been refined
    is_last: Array  # the final average is under way


def _left(task: Task, outcome: Outcome) -> Array:
    return task.max_evals - task.polish_evals - outcome.nfev


def _reserve(task: Task, now: Standings) -> Array:
    return task.max_evals // jnp.where(now.noise > 0, _LAST_SHARE_UNDER_NOISE, _LAST_SHARE)


def _rounding(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), _SAME_VALUE[value.dtype.name] * abs(value), 0)


def _as_known_noise(noise: Array) -> Array:
    return jnp.maximum(noise, 4 * float(jnp.finfo(noise.dtype).tiny))


@dataclasses.dataclass(frozen=True)
class Competition(Policy):
    is_exact: bool = False  # whether the descents have gradients
    margins: int = 0  # of the constraints
    is_noisy: bool = False  # as the user has declared

    goes_back: ClassVar[bool] = True
    renews: ClassVar[bool] = True
    gives_up_infeasible: ClassVar[bool] = True

    def _roster(self, task: Task) -> Roster:
        return Roster(task, Descent(self.margins, self.is_exact), self.is_noisy)

    def methods(self, task: Task) -> Sequence[Algorithm]:
        return list(self._roster(task).populations.values())

    def excursions(self, task: Task) -> Sequence[Stage]:
        return list(self._roster(task).excursions.values())

    def most_generations(self, task: Task) -> int:
        smallest = min(method.size(task.space.dim) for method in task.methods)
        return int(task.max_evals) // smallest - 1

    def is_brief(self, stage: Stage) -> bool:
        return not isinstance(stage, Episode) or stage.index == 0

    def repeats(self, task: Task) -> bool:
        return True

    def memory(self, task: Task) -> Standings:
        like: Any = jax.ShapeDtypeStruct
        dtype, each = task.space.low.dtype, (len(self._roster(task).contenders),)
        x, number = like(task.space.low.shape, dtype), like((), dtype)
        whole, flag = like((), np.int32), like((), bool)
        fitness = Fitness(value=number, violation=number if task.constrained else None)
        brief = Brief(x, number, whole, whole, number, number, Rival(x, number, number, flag))
        found = Found(x, fitness, number, flag, flag, number)
        tallies = *[like(each, dtype)] * 4, like(each, bool)
        fields: Any = [brief, *[whole] * 3, found, found, *tallies, number, number, *[flag] * 5]
        return Standings(*fields)

    # During a stage

    def brief(self, outcome: Outcome) -> Brief:
        return outcome.memory.brief

    def opening(self, task: Task, index: int, outcome: Outcome) -> Opening:
        usual, brief = super().opening(task, index, outcome), self.brief(outcome)
        method, budget = usual.method, jnp.where(outcome.episodes, brief.allowance, usual.budget)
        if not isinstance(method, CmaEs):
            return usual._replace(budget=budget)
        method = dataclasses.replace(method, sigma=brief.deviation)
        return Opening(method, brief.x[None], jnp.int32(brief.draws == 0), budget)

    def target(self, task: Task, outcome: Outcome) -> Array:
        """Under noise, only a mean can reach it."""
        return jnp.where(self.is_noisy | (outcome.memory.noise > 0), jnp.nan, task.target)

    def is_noisy_after(self, outcome: Outcome) -> Array | bool:
        return outcome.memory.noise > 0

    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        """The opening is one population. Others end if they lag, crawl, or run into the reserve."""
        now: Standings = earlier.memory
        rival, best, spread = now.brief.rival, state.best_fitness, state.spread
        lags = earlier.fitness.beats(best) & (earlier.fitness.value != best.value)
        ends = best.feasible & rival.outdoes(state.space, state.x, best.value, spread)
        ends |= (spread < 4 * now.noise) & (best.value > rival.value - 4 * now.noise)

        is_late = (_left(task, earlier) - state.nfev <= _reserve(task, now)) & (
            state.generation > 1
        )
        if isinstance(method, CmaEs | Resampling):  # one that leads is the best refinement there is
            ends |= is_late & ((lags & now.is_rough) | (now.noise > 0))
        else:
            ends |= is_late & (~lags | now.is_rough)
        is_stalled: Array | bool = False
        if isinstance(method, CoShade | CmaEs | Resampling):
            usual = self._roster(task).column("cost")[now.contender]
            crawls = (state.nfev > earlier.nfev) & (state.nfev.astype(usual.dtype) > 3 * usual)
            # A population whose spread still shrinks at a good pace is on its way.
            due = state.generation.astype(usual.dtype) / (5 + 2 * state.space.dim)
            crawls &= ~(spread < state.memory.settling.first_spread * jnp.exp(-due))
            ends |= crawls & (lags | isinstance(method, CoShade))
            is_stalled = best.feasible & method.stalled(state)
        return (ends & (now.contender != REFINING)) | is_stalled | (earlier.episodes == 0)

    # At the end of a stage

    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        state, now, is_first = ending.state, outcome.memory, ending.earlier.episodes == 0
        best, is_settled = state.best, ending.verdict.converged & ~is_first
        if len(task.x0):  # the user's guess gets the first descent
            is_given = np.arange(len(state.x)) < len(task.x0)
            guess = choose(is_given, state.fitness, state.fitness[0]).best()
            best = jnp.where(is_first & (state.generation == 1), guess, best)
        x = state.x[best]
        if isinstance(state.memory, CmaEsState) and (self.is_noisy or task.objective is None):
            steady = folding.folded(state.memory.steady_mean, state.space)
            x = jnp.where((now.noise > 0) & (state.memory.age > 0), steady, x)
        found = Found.plain(state.space.snap(x), state.fitness[best])._replace(
            tolerance=jnp.where(is_settled & (state.spread < jnp.inf), HOPELESS * state.spread, 0),
            is_settled=is_settled,
            is_futile=state.flat & is_first,
        )
        is_outdone = state.best_fun - now.brief.rival.value > HOPELESS * state.spread
        is_done = (ending.verdict.given_up & is_outdone) | (is_settled & (not task.constrained))
        rises = abs(state.fitness.value - state.best_fun)
        scale = jnp.where(is_first, jnp.where(rises < jnp.inf, rises, 0).max(), now.scale)
        outcome = outcome.replace(memory=now._replace(scale=scale))
        return self._to_decide(task, outcome, found, descends=is_first | ~is_done)

    def after_excursion(self, task: Task, stage: Stage, found: Found, outcome: Outcome) -> Outcome:
        descends = isinstance(stage, Coordinates) & ~found.is_futile
        return self._to_decide(task, outcome, found, descends)

    def _to_decide(self, task: Task, outcome: Outcome, found: Found, descends: Array) -> Outcome:
        now = outcome.memory._replace(found=found, came_from=outcome.stage, descends=descends)
        return outcome.replace(stage=self._roster(task).stage("decision"), memory=now)

    # Between stages

    def decide(self, task: Task, outcome: Outcome) -> Outcome:
        """The attempt goes on to a descent or to an average, or else it is over."""
        roster, left = self._roster(task), _left(task, outcome)
        now = self._informed(task, outcome)
        found, outcome = now.found, outcome.replace(memory=now)
        is_mean = now.came_from == roster.stage("averaging")
        can_descend = self._may_descend(now) & (found.fitness.value < jnp.inf) & (left > 1)
        descends = now.descends & can_descend
        goes_on = descends | (~is_mean & (now.noise > 0) & (left > 0))

        allowance = jnp.where(descends, self._for_a_descent(task, outcome), left.clip(0, _AVERAGED))
        brief = self._brief(task, now, allowance)._replace(x=found.x, value=found.fitness.value)
        stage = jnp.where(descends, roster.stage("descent"), roster.stage("averaging"))
        handed_on = outcome.replace(stage=stage, memory=now._replace(brief=brief))
        ended = self._next(task, self._tallied(task, outcome, is_mean))
        return self._with_status(task, choose(goes_on, handed_on, ended), is_judged=~goes_on)

    def most_unspent(self, task: Task) -> int:
        roster, reserve = self._roster(task), int(task.max_evals) // _LAST_SHARE_UNDER_NOISE
        return reserve + roster.contenders[SCOUT].least + _AVERAGED + _AVERAGED_AT_LAST

    def renewed(self, task: Task, outcome: Outcome) -> Outcome:
        now: Standings = outcome.memory
        is_confirmed = (outcome.status == Status.CONVERGED) & (self._confidence(task, now) > 0.999)
        going = self._next(task, outcome.replace(memory=now._replace(is_last=jnp.array(False))))
        going = self._with_status(task, going, is_judged=jnp.array(True))
        return choose(
            is_confirmed & (not task.restarts), outcome.replace(stage=jnp.int32(DONE)), going
        )

    def _informed(self, task: Task, outcome: Outcome) -> Standings:
        """The standings with what the last stage has shown about the objective."""
        now: Standings = outcome.memory
        roster, found = self._roster(task), now.found
        noise = _as_known_noise(now.noise) if self.is_noisy else now.noise
        if task.objective is None:  # a descent evaluates its start again, and so shows any noise
            differs = (now.brief.most_noise < found.noise) & (found.noise < jnp.inf)
            noise = jnp.where(
                differs & (now.came_from == roster.stage("descent")), found.noise, noise
            )
        is_first = (now.came_from == 0) & (outcome.episodes == 1)
        to_blame = jnp.where(
            now.came_from == roster.stage("descent"),
            roster.uses("descent", "coordinates"),
            roster.only(now.contender),
        )
        return now._replace(
            leader=choose(is_first, Found.plain(found.x, worst_like(found.fitness)), now.leader),
            barred=now.barred | (to_blame & found.is_futile),
            noise=noise,
        )

    def _may_descend(self, now: Standings) -> Array:
        return ~(now.noise > _FAINT_NOISE * now.scale) & (not self.is_noisy)

    def _for_a_descent(self, task: Task, outcome: Outcome) -> Array:
        dim, left = task.space.dim, _left(task, outcome)
        most = 10_000 + 100 * dim if self.is_exact else (200 + 10 * dim) * (dim + 3)
        kept = jnp.where(outcome.memory.noise > 0, left // 2, left // 8)
        return jnp.minimum(left - kept, min(most, 2**30))

    def _brief(self, task: Task, now: Standings, allowance: Array) -> Brief:
        """For a stage that starts at the leader."""
        x, fitness = now.leader.x, now.leader.fitness
        value = jnp.where(fitness.feasible, fitness.value, jnp.nan)
        hope = jnp.full_like(value, 1e3 if task.restarts and not self.is_exact else 1e5)
        rounding = _rounding(abs(now.found.fitness.value) + now.scale) / 100
        return Brief(
            x=x,
            value=jnp.full_like(value, jnp.nan),
            draws=jnp.int32(0),
            allowance=allowance,
            deviation=jnp.full_like(value, 0.2),
            most_noise=jnp.where((now.noise == 0) & (task.objective is None), rounding, jnp.inf),
            rival=Rival(x, value, hope, ends_search=(now.noise == 0) & (not task.restarts)),
        )

    def _tallied(self, task: Task, outcome: Outcome, is_mean: Array) -> Outcome:
        """The outcome once an attempt is over."""
        now: Standings = outcome.memory
        roster, found, leader, is_noisy = self._roster(task), now.found, now.leader, now.noise > 0
        own, value, rival = roster.only(now.contender), found.fitness.value, leader.fitness.value
        is_local, is_refining = (own & roster.is_local).any(), now.contender == REFINING
        are_sound = found.fitness.feasible & leader.fitness.feasible & (rival < jnp.inf)
        tolerance = found.tolerance + leader.tolerance + _rounding(value)
        same_value = are_sound & ((abs(value - rival) <= tolerance) | (value == rival))
        same_place = are_sound & now.brief.rival.is_around(task.space, found.x)
        agrees = same_value | same_place

        # The user's guess is no independent start, so the others need not find where it leads.
        is_guess = ((now.contender == OPENING) & (len(task.x0) > 0)) | (
            now.is_guess_best & is_local
        )
        leads = found.fitness.beats(leader.fitness) & (is_noisy | ~is_guess)
        leads &= is_mean | ~is_noisy | (rival != rival)
        leads |= is_mean & (now.is_last | (is_refining & agrees & (value < jnp.inf)))
        is_new = leads & ~agrees & ~now.is_last

        is_best = (found.x == outcome.x).all()
        is_repeated = same_value & ~now.is_guess_best & ~is_local
        is_rough = now.is_rough | (is_best & ~same_value)
        is_rough &= ~(is_best & found.is_settled) & ~is_repeated
        # A descent pays for its gradients, and at least its usual cost if it has none to follow.
        used = (outcome.nfev - now.began).astype(value.dtype)
        descended = jnp.maximum(used * (1 + 2 * self.is_exact), roster.column("cost"))
        now = now._replace(
            leader=choose(leads, found, leader),
            tries=now.tries + own,
            votes=jnp.where(is_new, 0, now.votes) + (own & roster.has_vote & (agrees | is_new)),
            wins=jnp.where(leads & ~same_value, now.wins / 2 + own, now.wins),
            spent=now.spent + jnp.where(own, jnp.where(roster.uses("descent"), descended, used), 0),
            is_isolated=jnp.where(agrees, same_place | is_noisy, now.is_isolated | is_new),
            is_guess_best=jnp.where(is_best, is_guess, now.is_guess_best),
            is_rough=jnp.where(is_noisy, now.is_rough | is_new, is_rough) & ~is_refining,
            noise=jnp.where(leads & is_mean, _as_known_noise(found.noise), now.noise),
        )
        x, fitness = choose(is_noisy, now.leader[:2], (outcome.x, outcome.fitness))
        agreeing = now.votes.astype(jnp.int32).sum(dtype=jnp.int32)
        return outcome.replace(x=x, fitness=fitness, agreeing=agreeing, memory=now)

    def _confidence(self, task: Task, now: Standings) -> Array:
        """1 is a confirmation. A contender's dissents lower the worth of its own votes."""
        least, per_dissent, most = self._roster(task).column("votes").T
        # A plateau, or a slope that ends at a wall, draws most attempts whatever lies elsewhere.
        is_doubtful = ~now.is_isolated | is_on_a_bound(now.leader.x, task.space).any()
        needed = jnp.where(is_doubtful, 2 * least, least) + per_dissent * (now.tries - now.votes)
        return (now.votes / jnp.maximum(jnp.minimum(needed, most), 1)).sum()

    def _turns(self, task: Task, now: Standings, room: Array) -> Array:
        """For each contender, what it will have spent over its share; inf if it cannot start."""
        roster = self._roster(task)
        share, dissents = roster.column("share"), now.tries - now.votes
        may_descend = self._may_descend(now) & ~task.space.held.all()
        # While all attempts agree, the other stages need not even be compiled.
        is_hard = task.restarts | (roster.has_vote & (dissents > 0)).any() | ~may_descend
        is_open = (share > 0) & (roster.column("least") <= room.astype(share.dtype)) & ~now.barred
        is_open &= may_descend | ~roster.uses("descent", "coordinates")
        is_open &= is_hard | (np.arange(len(share)) <= SCOUT)

        merit = 1 + 2 * now.wins
        if not task.restarts:
            merit += 4 * now.votes / jnp.maximum(now.tries, 1)
        merit /= 1 + jnp.where(roster.uses("descent"), dissents, 0) / _TIRING[self.is_exact]
        spent = now.spent + roster.column("cost") * (0.1 if task.restarts else 1)
        return jnp.where(is_open, spent / (share * merit), jnp.inf)

    def _next(self, task: Task, outcome: Outcome) -> Outcome:
        """Chooses the next attempt, or ends the run."""
        now: Standings = outcome.memory
        roster, left, is_noisy = self._roster(task), _left(task, outcome), now.noise > 0
        last_mean = jnp.clip(task.max_evals // 12, 1, _AVERAGED_AT_LAST)
        room = left - jnp.where(is_noisy, last_mean + _AVERAGED, 0)
        turns, confidence = self._turns(task, now, room), self._confidence(task, now)
        is_fixed, is_late = ~task.space.free.any(), left <= _reserve(task, now)

        # Descents alone confirm nothing: some search must have looked more widely.
        has_looked = (roster.has_vote & ~roster.uses("descent") & (now.tries > now.barred)).any()
        may_end = not task.restarts
        scouts = may_end & (confidence > 0.66) & ~has_looked & (turns[SCOUT] < jnp.inf)
        is_over = (may_end & (confidence > 0.999) & ~scouts) | (turns == jnp.inf).all() | is_fixed
        can_refine = (room >= roster.contenders[REFINING].least) & ~is_fixed & ~now.is_last
        refines = now.is_rough & (is_over | is_late) & can_refine
        is_over = ((is_over | (is_late & is_noisy)) & ~refines) | now.is_last
        averages = is_over & is_noisy & ~now.is_last & (left > 0)

        chosen = jnp.argmin(turns).astype(jnp.int32)
        chosen = jnp.where(refines, REFINING, jnp.where(scouts, SCOUT, chosen))
        allowance = jnp.where(
            averages, last_mean.clip(0, left), self._allowance(task, outcome, room)[chosen]
        )
        brief = self._brief(task, now, allowance)
        stage = jnp.array([roster.stage(each.stage) for each in roster.contenders])[chosen]
        is_earned = ((outcome.agreeing >= 2) & (confidence >= _EARNED)) | is_fixed
        return outcome.replace(
            stage=jnp.where(averages, roster.stage("averaging"), jnp.where(is_over, DONE, stage)),
            status=jnp.where(is_earned, Status.CONVERGED, Status.BUDGET).astype(jnp.int32),
            memory=now._replace(
                brief=choose(averages, brief, self._placed(task, outcome, brief, chosen)),
                contender=jnp.where(averages, OPENING, chosen),
                began=outcome.nfev,
                is_last=averages,
            ),
        )

    def _allowance(self, task: Task, outcome: Outcome, room: Array) -> Array:
        """For each contender, the most evaluations of its first stage."""
        contenders = self._roster(task).contenders
        scout = contenders[SCOUT]
        limits = {
            "scout": jnp.clip(task.max_evals // 8, scout.least, scout.cost),
            "descent": self._for_a_descent(task, outcome),
            "lsrtde": jnp.maximum(task.max_evals // 5 * 2, min(8000 * task.space.dim, 2**30)),
        }
        return jnp.minimum(jnp.stack([limits.get(each.stage, room) for each in contenders]), room)

    def _placed(self, task: Task, outcome: Outcome, brief: Brief, chosen: Array) -> Brief:
        """The brief with its start: anywhere, or at or near the best point."""
        roster, space, x = self._roster(task), task.space, outcome.x
        kinds = roster.is_local, roster.uses("descent"), roster.uses("larger cmaes")
        is_local, is_descent, is_large = jnp.array(kinds)[:, chosen]
        draws = Draws(child_key(task.key, CHOICES, outcome.nfev), 0, 0, x.dtype)
        (reach, kind), (anywhere, shift, dice) = draws.uniform(2), draws.uniform(3, space.dim)
        deviation = jnp.where(is_large, 0.02 + 0.08 * reach, 0.1 / (1 + 100 * reach**2))

        # A descent hops away first: all variables move a little, or about two go anywhere.
        shaken = mirror(x + (4 * deviation) * (2 * shift - 1) * space.widths, space.low, space.high)
        is_redrawn = (dice == dice.min()) | (dice * space.dim < 2)
        hop = jnp.where(kind < 0.5, jnp.where(is_redrawn, spread_over(space, anywhere), x), shaken)
        fine = jnp.where(outcome.memory.noise > 0, 0.02, 1e-3).astype(x.dtype)
        deviation = jnp.where(chosen == REFINING, fine, deviation)
        return brief._replace(
            x=jnp.where(is_descent, hop, x),
            draws=jnp.where(is_local, 0, 3).astype(jnp.int32),
            deviation=jnp.where(is_local, deviation, brief.deviation),
            rival=brief.rival._replace(ends_search=brief.rival.ends_search | is_descent),
        )

    def _with_status(self, task: Task, outcome: Outcome, is_judged: Array) -> Outcome:
        """Also leads to the polish. `is_judged` says that no attempt is under way."""
        fitness, is_noisy = outcome.fitness, outcome.memory.noise > 0
        statuses = {
            Status.NO_FINITE_VALUE: ~(fitness.value < jnp.inf),
            Status.INFEASIBLE: ~fitness.feasible,
            Status.TARGET: (fitness.value <= task.target) & (is_judged | ~is_noisy),
            Status.FLAT: outcome.memory.barred[OPENING],
            Status.BUDGET: ~is_judged,
        }
        status = outcome.status
        for code, applies in reversed(statuses.items()):
            status = jnp.where(applies, jnp.int32(code), status)
        improvable = ((status == Status.CONVERGED) | (status == Status.BUDGET)) & ~is_noisy
        polish = len(self._roster(task).names)
        last = jnp.where(improvable & (task.polish is not None), polish, DONE)
        stage = jnp.where((status == Status.TARGET) | (outcome.stage == DONE), last, outcome.stage)
        return outcome.replace(status=status, stage=stage.astype(jnp.int32))
