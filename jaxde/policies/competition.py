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

from jaxde.algorithms.cmaes import CmaEs, CmaEsState, cmaes
from jaxde.algorithms.coshade import CoShade
from jaxde.algorithms.lsrtde import lsrtde
from jaxde.algorithms.resampling import Resampling
from jaxde.algorithms.scout import Scout
from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import DONE, Outcome, Status
from jaxde.core.state import State
from jaxde.numerics.random import CHOICES, child_key
from jaxde.numerics.trees import choose
from jaxde.operators import eigen, folding
from jaxde.operators.draws import Draws
from jaxde.operators.repair import mirror, spread_over
from jaxde.search import coordinates
from jaxde.search.averaging import Averaging
from jaxde.search.coordinates import Coordinates
from jaxde.search.decision import Decision
from jaxde.search.descent import Descent
from jaxde.search.policy import Brief, Ending, Found, Opening, Policy, Rival
from jaxde.search.task import Stage, Task
from jaxde.space.fitness import Fitness

_OPENING, _REFINING, _DESCENT, _SCOUT = range(4)  # the contenders that every job has
_ON_A_BOUND = 2.0**-30  # in widths of the box
_LAST_SHARE, _LAST_SHARE_UNDER_NOISE = 16, 4  # one part in so many is kept to refine the best point
_AVERAGED, _AVERAGED_AT_LAST = 32, 256  # evaluations
_FAINT_NOISE = 1e-8  # in spreads of the first population. Descents can bear this much.
_LARGEST_GROWN = 200  # variables, for the large populations


class Contender(NamedTuple):
    stage: str
    share: float  # of the budget, until wins change it
    cost: int  # the evaluations of a usual attempt
    least: int  # it does not start with fewer left
    votes: tuple[int, int, int] = (0, 0, 0)  # needed: at least; more for each dissent; at most
    is_local: bool = False  # it starts near the best point


class Standings(NamedTuple):
    brief: Brief  # for the next stage
    contender: Array  # whose attempt is under way
    began: Array  # the evaluations before it
    found: Found  # by its last stage
    came_from: Array  # that stage
    descends: Array  # whether that stage asks for a descent
    leader: Found
    tries: Array  # by contender
    votes: Array
    wins: Array  # recent ones count more
    spent: Array
    barred: Array
    is_isolated: Array  # the last vote was for the leader's place, and not only for its value
    is_guess_best: Array  # no independent attempt has matched the point that `x0` led to
    is_rough: Array  # the best point is not settled, and has not been refined
    scale: Array  # the spread of the first population
    noise: Array  # positive once there is known to be any
    is_last: Array  # the final average is under way


@dataclasses.dataclass(frozen=True)
class Competition(Policy):
    is_exact: bool = False  # whether the descents have gradients
    margins: int = 0  # of the constraints
    is_noisy: bool = False  # as the user has declared

    goes_back: ClassVar[bool] = True
    gives_up_infeasible: ClassVar[bool] = True

    # Who competes

    def _populations(self, task: Task) -> dict[str, Algorithm]:
        relay: Any = task.algorithm
        dim, size = task.space.dim, relay.size(task.space.dim)
        methods = {
            "scout": Scout(name="scout", population=size, ties=True),
            "coshade": dataclasses.replace(relay.alone(), population=size),
        }
        if not task.restarts:
            return methods | {"cmaes": cmaes(population=size)}
        methods["cmaes"] = cmaes(population=min(cmaes().size(dim), size))
        if dim > _LARGEST_GROWN:
            return methods
        return methods | {
            "larger cmaes": cmaes(population=3 * size // 2),
            "lsrtde": lsrtde(population=8 * min(size, max(5 * dim // 2, 4))),
            "largest": Resampling(name="resampling", population=8 * size)
            if dim <= eigen.LARGEST_DIM
            else cmaes(population=8 * size),
        }

    def _excursions(self, task: Task) -> dict[str, Stage]:
        stages: dict[str, Stage] = {}
        if not (task.constrained or self.is_noisy) and task.space.dim <= coordinates.LARGEST_DIM:
            stages["coordinates"] = Coordinates()
        stages["descent"] = Descent(self.margins, self.is_exact)
        stages |= {"averaging": Averaging()} if self.is_noisy or task.objective is None else {}
        return stages | {"decision": Decision()}

    def _contenders(self, task: Task) -> list[Contender]:
        dim, N = task.space.dim, task.algorithm.size(task.space.dim)
        step = 3 if self.is_exact else dim + 3  # what one step of a descent is worth
        descent, small = (10 + min(dim, 100)) * step, self._populations(task)["cmaes"].size(dim)
        learning = dim * (100 + 10 * min(dim, 100))
        rounds = coordinates.ROUNDS * (dim + 1)
        each = 3, 2, 20
        contenders = [
            Contender("scout", 0, 0, 0),
            Contender("cmaes", 0, 0, 2 * small, is_local=True),
            Contender("descent", 3 if task.constrained else 1, descent, 2 * step, (12, 1, 24)),
            Contender(
                "scout", 0.2 if task.restarts else 1, N * min(15 + 5 * dim, 100), 4 * N, each
            ),
            Contender("coordinates", 1, rounds, rounds // 3, each),
            Contender("larger cmaes", 1.5, 3 * learning + 50 * N, 3 * learning, each),
            Contender("cmaes", 1, 2 * learning + 60 * small, learning, each),
            Contender(
                "coshade",
                1 if task.restarts else 2,
                N * (100 + 25 * dim),
                N * (30 + 15 * dim),
                each,
            ),
            Contender("largest", 6, 8 * N * (60 + 3 * dim), 8 * N * (40 + 2 * dim), each),
            Contender("lsrtde", 3, 8000 * dim, 8000 * dim, each),
            Contender("descent", 0.3, 4 * descent, 2 * step, is_local=True),
            Contender("cmaes", 1, 2 * learning + 60 * small, 2 * small, is_local=True),
            Contender("larger cmaes", 1, 9 * learning + 150 * N, 3 * learning, is_local=True),
        ]
        sizes = {name: method.size(dim) for name, method in self._populations(task).items()}
        return [
            c._replace(least=max(c.least, 2 * sizes.get(c.stage, 0)))
            for c in contenders
            if c.stage in self._names(task)
        ]

    def _names(self, task: Task) -> list[str]:
        return [*self._populations(task), *self._excursions(task)]

    def _stage(self, task: Task, name: str) -> Array:
        names = self._names(task)
        return jnp.int32(names.index(name) if name in names else DONE)

    def methods(self, task: Task) -> Sequence[Algorithm]:
        return list(self._populations(task).values())

    def excursions(self, task: Task) -> Sequence[Stage]:
        return list(self._excursions(task).values())

    def most_generations(self, task: Task) -> int:
        smallest = min(method.size(task.space.dim) for method in task.methods)
        return int(task.max_evals) // smallest - 1

    def repeats(self, task: Task) -> bool:
        return True

    def memory(self, task: Task) -> Standings:
        dtype, count = task.space.low.dtype, len(self._contenders(task))
        number: Any = jax.ShapeDtypeStruct((), dtype)
        x, whole, flag, numbers, flags = (
            jax.ShapeDtypeStruct(*form)
            for form in [
                (task.space.low.shape, dtype), ((), np.int32), ((), bool), ((count,), dtype), ((count,), bool)
            ]
        )  # fmt: skip
        fitness = Fitness(value=number, violation=number if task.constrained else None)
        brief = Brief(x, number, whole, whole, number, number, Rival(x, number, number, flag))
        leader = Found(x, fitness, number, flag, flag, number)
        tallies = *[numbers] * 4, flags
        return Standings(
            brief,
            whole,
            whole,
            leader,
            whole,
            flag,
            leader,
            *tallies,
            flag,
            flag,
            flag,
            number,
            number,
            flag,
        )

    # During a stage

    def brief(self, outcome: Outcome) -> Brief:
        return outcome.memory.brief

    def opening(self, task: Task, index: int, outcome: Outcome) -> Opening:
        usual, brief = super().opening(task, index, outcome), self.brief(outcome)
        budget = jnp.where(outcome.episodes == 0, usual.budget, brief.allowance)
        if index == 0:
            return usual._replace(budget=budget)
        method = usual.method
        if isinstance(method, CmaEs):
            method = dataclasses.replace(method, sigma=brief.deviation)
        return Opening(method, brief.x[None], jnp.int32(brief.draws == 0), budget)

    def target(self, task: Task, outcome: Outcome) -> Array:
        """Under noise, only a mean can reach it."""
        return jnp.where(self.is_noisy | (outcome.memory.noise > 0), jnp.nan, task.target)

    def is_noisy_after(self, outcome: Outcome) -> Array | bool:
        return outcome.memory.noise > 0

    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        now: Standings = earlier.memory
        rival, best = now.brief.rival, state.best_fitness
        lags = earlier.fitness.beats(best) & (earlier.fitness.value != best.value)
        is_noisy, is_refining = now.noise > 0, now.contender == _REFINING
        is_futile = rival.outdoes(state.space, state.x, state.best_fun, state.spread) & ~is_refining
        only_noise = (state.spread < 4 * now.noise) & (state.best_fun > rival.value - 4 * now.noise)
        is_late = (
            self._left(task, earlier) - state.nfev <= self._reserve(task, now)
        ) & ~is_refining
        if isinstance(method, CmaEs | Resampling):  # a leading one is the best refinement there is
            is_late &= (lags & now.is_rough) | is_noisy
        else:
            is_late &= ~lags | now.is_rough
        ends = (is_futile & best.feasible) | (is_late & (state.generation > 1))
        if isinstance(method, CoShade | CmaEs | Resampling):
            cost = self._column(task, "cost")[now.contender]
            crawls = state.nfev.astype(cost.dtype) > jnp.maximum(
                3 * cost, earlier.nfev.astype(cost.dtype)
            )
            crawls &= lags | isinstance(method, CoShade)
            ends |= (method.stalled(state) & best.feasible) | (crawls & ~is_refining)
        return ends | (only_noise & ~is_refining) | (earlier.episodes == 0)

    def _column(self, task: Task, name: str) -> Array:
        column = [getattr(contender, name) for contender in self._contenders(task)]
        return jnp.array(column, bool if name == "is_local" else task.space.low.dtype)

    def _left(self, task: Task, outcome: Outcome) -> Array:
        return task.max_evals - task.polish_evals - outcome.nfev

    def _reserve(self, task: Task, now: Standings) -> Array:
        return task.max_evals // jnp.where(now.noise > 0, _LAST_SHARE_UNDER_NOISE, _LAST_SHARE)

    # After a stage

    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        state, now, is_first = ending.state, outcome.memory, ending.earlier.episodes == 0
        best, is_settled = state.best, ending.verdict.converged & ~is_first
        if len(task.x0):  # the user's guess gets the first descent
            is_given = np.arange(len(state.x)) < len(task.x0)
            guess = choose(is_given, state.fitness, state.fitness[0]).best()
            best = jnp.where(is_first & (state.generation == 1), guess, best)
        x, fitness = state.x[best], state.fitness[best]
        if isinstance(state.memory, CmaEsState) and (self.is_noisy or task.objective is None):
            steady = folding.folded(state.memory.steady_mean, state.space)
            x = jnp.where((now.noise > 0) & (state.memory.age > 0), steady, x)
        tolerance = jnp.where(is_settled & (state.spread < jnp.inf), 100 * state.spread, 0)
        found = Found.plain(state.space.snap(x), fitness)
        found = found._replace(
            tolerance=tolerance, is_settled=is_settled, is_futile=state.flat & is_first
        )
        values = state.fitness.value
        spread = jnp.where(jnp.isfinite(values), abs(values - state.best_fun), 0).max()
        is_open = ~ending.verdict.given_up | ~(
            state.best_fun - now.brief.rival.value > 100 * state.spread
        )
        descends = is_first | (is_open & ~(is_settled & (not task.constrained)))
        now = now._replace(scale=jnp.where(is_first, spread, now.scale))
        return self._to_decide(task, outcome.replace(memory=now), found, descends)

    def after_excursion(self, task: Task, stage: Stage, found: Found, outcome: Outcome) -> Outcome:
        return self._to_decide(
            task, outcome, found, isinstance(stage, Coordinates) & ~found.is_futile
        )

    def _to_decide(self, task: Task, outcome: Outcome, found: Found, descends: Array) -> Outcome:
        now = outcome.memory._replace(found=found, came_from=outcome.stage, descends=descends)
        return outcome.replace(stage=self._stage(task, "decision"), memory=now)

    def decide(self, task: Task, outcome: Outcome) -> Outcome:
        """The attempt goes on to a descent or to an average, or else it is over."""
        now, left = self._informed(task, outcome), self._left(task, outcome)
        found, outcome = now.found, outcome.replace(memory=now)
        is_mean = now.came_from == self._stage(task, "averaging")
        descends = (
            now.descends & self._may_descend(now) & (found.fitness.value < jnp.inf) & (left > 1)
        )
        goes_on = descends | (~is_mean & (now.noise > 0) & (left > 0))
        allowance = jnp.where(
            descends, self._descent_allowance(task, outcome), jnp.minimum(left, _AVERAGED)
        )
        brief = self._brief(task, now, allowance)._replace(x=found.x, value=found.fitness.value)
        stage = jnp.where(descends, self._stage(task, "descent"), self._stage(task, "averaging"))
        handed = outcome.replace(stage=stage, memory=now._replace(brief=brief))
        after = choose(goes_on, handed, self._next(task, self._tally(task, outcome, is_mean)))
        return self._with_status(task, after, is_judged=~goes_on)

    def _informed(self, task: Task, outcome: Outcome) -> Standings:
        """The standings with what the last stage has shown about the objective."""
        now: Standings = outcome.memory
        found, is_first = now.found, (now.came_from == 0) & (outcome.episodes == 1)
        nobody = jax.tree.map(lambda v: jnp.full_like(v, jnp.inf), found.fitness)
        nobody = dataclasses.replace(nobody, value=jnp.full_like(now.scale, jnp.nan))
        noise = jnp.maximum(now.noise, _tiny(now.scale)) if self.is_noisy else now.noise
        if task.objective is None:  # a descent evaluates its start again, and so shows any noise
            is_new = (found.noise > now.brief.most_noise) & (found.noise < jnp.inf) & (noise == 0)
            noise = jnp.where(
                is_new & (now.came_from == self._stage(task, "descent")), found.noise, noise
            )
        own = np.arange(len(now.barred), dtype=np.int32) == now.contender
        return now._replace(
            leader=choose(is_first, Found.plain(found.x, nobody), now.leader),
            barred=now.barred | (own & found.is_futile),
            noise=noise,
        )

    def _may_descend(self, now: Standings) -> Array:
        return ~(now.noise > _FAINT_NOISE * now.scale) & (not self.is_noisy)

    def _brief(self, task: Task, now: Standings, allowance: Array) -> Brief:
        """For a stage that starts at the leader."""
        leader = now.leader
        value = jnp.where(leader.fitness.feasible, leader.fitness.value, jnp.nan)
        hope = 1e3 if task.restarts and not self.is_exact else 1e5
        rival = Rival(
            leader.x, value, jnp.full_like(value, hope), (now.noise == 0) & (not task.restarts)
        )
        rounding = _rounding(abs(now.found.fitness.value) + now.scale) / 100
        most_noise = jnp.where((now.noise > 0) | (task.objective is not None), jnp.inf, rounding)
        deviation = jnp.full_like(value, 0.2)
        return Brief(
            leader.x, value * jnp.nan, jnp.int32(0), allowance, deviation, most_noise, rival
        )

    def _descent_allowance(self, task: Task, outcome: Outcome) -> Array:
        dim, left = task.space.dim, self._left(task, outcome)
        most = 3000 + 100 * dim if self.is_exact else (200 + 10 * dim) * (dim + 3)
        left -= jnp.where(outcome.memory.noise > 0, left // 2, left // 8)
        return jnp.minimum(left, min(most, 2**30))

    def _tally(self, task: Task, outcome: Outcome, is_mean: Array) -> Outcome:
        """The outcome once an attempt is over."""
        now: Standings = outcome.memory
        found, leader, is_noisy = now.found, now.leader, now.noise > 0
        value, rival = found.fitness.value, leader.fitness.value
        are_sound = found.fitness.feasible & leader.fitness.feasible & (rival < jnp.inf)
        tolerance = found.tolerance + leader.tolerance + _rounding(value)
        same_value = are_sound & ((abs(value - rival) <= tolerance) | (value == rival))
        same_place = are_sound & now.brief.rival.is_around(task.space, found.x)
        agrees, is_refining = same_value | same_place, now.contender == _REFINING

        # The user's guess is no independent start, so the others need not find where it leads.
        is_guess = (now.contender == _OPENING) & (len(task.x0) > 0)
        is_guess |= now.is_guess_best & self._column(task, "is_local")[now.contender]
        leads = found.fitness.beats(leader.fitness) & (is_noisy | ~is_guess)
        leads &= is_mean | ~is_noisy | (rival != rival)
        leads |= is_mean & (now.is_last | (is_refining & agrees))
        is_new = leads & ~agrees & ~now.is_last

        is_best = (found.x == outcome.x).all()
        stays_rough = jnp.where(is_best, now.is_rough | ~same_value, now.is_rough)
        is_rough = stays_rough & ~(found.is_settled & (is_best | (same_value & ~now.is_guess_best)))
        used = (outcome.nfev - now.began).astype(value.dtype)
        steps = jnp.maximum(used * (1 + 2 * self.is_exact), self._column(task, "cost"))
        own = np.arange(len(now.votes), dtype=np.int32) == now.contender
        now = now._replace(
            leader=choose(leads, found, leader),
            tries=now.tries + own,
            votes=jnp.where(is_new, 0, now.votes) + (own & (agrees | is_new)),
            wins=jnp.where(leads & ~same_value, now.wins / 2 + own, now.wins),
            spent=now.spent + jnp.where(own, jnp.where(self._are(task, "descent"), steps, used), 0),
            is_isolated=jnp.where(agrees, same_place | is_noisy, now.is_isolated | is_new),
            is_guess_best=jnp.where(is_best, is_guess, now.is_guess_best),
            is_rough=jnp.where(is_noisy, now.is_rough | is_new, is_rough) & ~is_refining,
            noise=jnp.where(leads & is_mean, jnp.maximum(found.noise, _tiny(value)), now.noise),
        )
        x, fitness = choose(is_noisy, now.leader[:2], (outcome.x, outcome.fitness))
        agreeing = jnp.where(self._column(task, "votes")[:, 0] > 0, now.votes, 0).sum()
        return outcome.replace(
            x=x, fitness=fitness, agreeing=agreeing.astype(jnp.int32), memory=now
        )

    def _are(self, task: Task, *stages: str) -> np.ndarray:
        return np.array([contender.stage in stages for contender in self._contenders(task)])

    def _confidence(self, task: Task, now: Standings) -> Array:
        """For each contender, the share of a confirmation that its votes make."""
        least, per_dissent, most = self._column(task, "votes").T
        x, space = now.leader.x, task.space
        # A plateau, or a slope that ends at a wall, draws most attempts whatever lies elsewhere.
        to_a_bound = jnp.minimum(x - space.low, space.high - x)
        on_a_bound = ((to_a_bound < _ON_A_BOUND * space.widths) & space.free).any()
        needed = jnp.where(on_a_bound | ~now.is_isolated, 2 * least, least)
        needed = jnp.minimum(needed + per_dissent * (now.tries - now.votes), most)
        return jnp.where(least > 0, now.votes / needed, 0)

    def _next(self, task: Task, outcome: Outcome) -> Outcome:
        """Chooses the next attempt, or ends the run."""
        now: Standings = outcome.memory
        contenders, names, dtype = self._contenders(task), self._names(task), now.scale.dtype
        share, cost, least, is_local = (
            self._column(task, n) for n in ("share", "cost", "least", "is_local")
        )
        is_noisy = now.noise > 0
        last_mean = jnp.where(is_noisy, jnp.clip(task.max_evals // 12, 1, _AVERAGED_AT_LAST), 0)
        left = self._left(task, outcome)
        room = left - last_mean - jnp.where(is_noisy, _AVERAGED, 0)

        is_descent, is_smooth = (
            self._are(task, "descent"),
            self._are(task, "descent", "coordinates"),
        )
        may_descend = self._may_descend(now) & ~task.space.held.all()
        does_vote = self._column(task, "votes")[:, 0] > 0
        is_hard = task.restarts | (does_vote & (now.tries > now.votes)).any() | ~may_descend
        is_open = (
            (share > 0) & (least <= room.astype(dtype)) & ~now.barred & (may_descend | ~is_smooth)
        )
        is_open &= is_hard | (np.arange(len(contenders)) <= _SCOUT)
        merit = (
            1
            + 2 * now.wins
            + (0 if task.restarts else 4 * does_vote * now.votes / jnp.maximum(now.tries, 1))
        )
        tiring = 1 + jnp.where(is_descent, now.tries - does_vote * now.votes, 0) / 25
        due = (now.spent + cost * (0.1 if task.restarts else 1)) * tiring / (share * merit)
        chosen = jnp.argmin(jnp.where(is_open, due, jnp.inf)).astype(jnp.int32)

        confidence = self._confidence(task, now).sum()
        has_searched = (does_vote & ~is_descent & (now.tries > now.barred)).any()
        needs_a_scout = (confidence > 0.66) & ~has_searched & is_open[_SCOUT] & (not task.restarts)
        is_confirmed = (confidence > 0.999) & ~needs_a_scout & (not task.restarts)
        is_over = is_confirmed | ~is_open.any() | ~task.space.free.any()
        is_late = left <= self._reserve(task, now)
        refines = (
            now.is_rough
            & (is_over | is_late)
            & (room >= contenders[_REFINING].least)
            & task.space.free.any()
        )
        is_over |= is_late & is_noisy
        chosen = jnp.where(refines, _REFINING, jnp.where(needs_a_scout, _SCOUT, chosen))
        is_over = (is_over & ~refines) | now.is_last
        averages = is_over & is_noisy & ~now.is_last & (left > 0)

        limits = {
            "scout": jnp.minimum(
                contenders[_SCOUT].cost, jnp.maximum(task.max_evals // 8, contenders[_SCOUT].least)
            ),
            "descent": self._descent_allowance(task, outcome),
            "lsrtde": jnp.maximum(task.max_evals // 5 * 2, 8000 * task.space.dim),
        }
        allowance = jnp.minimum(
            jnp.stack([limits.get(c.stage, room) for c in contenders])[chosen], room
        )
        brief = self._brief(task, now, jnp.where(averages, jnp.minimum(last_mean, left), allowance))
        brief = choose(
            averages, brief, self._placed(task, outcome, brief, chosen, is_local[chosen])
        )
        stage = jnp.array([names.index(c.stage) for c in contenders], jnp.int32)[chosen]
        stage = jnp.where(averages, self._stage(task, "averaging"), jnp.where(is_over, DONE, stage))
        now = now._replace(
            brief=brief,
            contender=jnp.where(averages, _OPENING, chosen),
            began=outcome.nfev,
            is_last=averages,
        )
        is_earned = (outcome.agreeing >= 2) & (confidence >= 0.25) | ~task.space.free.any()
        status = jnp.where(is_earned, Status.CONVERGED, Status.BUDGET).astype(jnp.int32)
        return outcome.replace(stage=stage, status=status, memory=now)

    def _placed(
        self, task: Task, outcome: Outcome, brief: Brief, chosen: Array, is_local: Array
    ) -> Brief:
        """The brief with its start: anywhere, or at or near the best point."""
        space, x = task.space, outcome.x
        draws = Draws(child_key(task.key, CHOICES, outcome.nfev), 0, 0, x.dtype)
        reach, kind = draws.uniform(2)
        anywhere, shift, dice = draws.uniform(3, space.dim)
        deviation = 0.1 / (1 + 100 * reach**2)
        shaken = mirror(x + (4 * deviation) * (2 * shift - 1) * space.widths, space.low, space.high)
        is_redrawn = (dice == dice.min()) | (dice * space.dim < 2)
        hop = jnp.where(kind < 0.5, jnp.where(is_redrawn, spread_over(space, anywhere), x), shaken)
        is_descent = jnp.asarray(self._are(task, "descent"))[chosen]
        is_wide = jnp.asarray(self._are(task, "larger cmaes"))[chosen]
        deviation = jnp.where(is_wide, 0.02 + 0.08 * reach, deviation)
        fine = jnp.where(outcome.memory.noise > 0, 0.02, 1e-3).astype(x.dtype)
        return brief._replace(
            rival=brief.rival._replace(ends_search=brief.rival.ends_search | is_descent),
            x=jnp.where(is_descent, hop, x),
            draws=jnp.where(is_local, 0, 3).astype(jnp.int32),
            deviation=jnp.where(
                chosen == _REFINING, fine, jnp.where(is_local, deviation, brief.deviation)
            ),
        )

    def _with_status(self, task: Task, outcome: Outcome, is_judged: Array) -> Outcome:
        """Also leads to the polish. `is_judged` says that no attempt is under way."""
        fitness, is_noisy = outcome.fitness, outcome.memory.noise > 0
        is_finite = fitness.value < jnp.inf
        reached = (
            fitness.feasible & is_finite & (fitness.value <= task.target) & (is_judged | ~is_noisy)
        )
        status = jnp.where(is_judged, outcome.status, Status.BUDGET)
        status = jnp.where(outcome.memory.barred[_OPENING], Status.FLAT, status)
        status = jnp.where(reached, Status.TARGET, status)
        status = jnp.where(
            is_finite,
            jnp.where(fitness.feasible, status, Status.INFEASIBLE),
            Status.NO_FINITE_VALUE,
        )
        improvable = ((status == Status.CONVERGED) | (status == Status.BUDGET)) & ~is_noisy
        last = jnp.where(improvable & (task.polish is not None), len(self._names(task)), DONE)
        stage = jnp.where(reached | (outcome.stage == DONE), last, outcome.stage)
        return outcome.replace(status=status.astype(jnp.int32), stage=stage.astype(jnp.int32))


def _tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) * 4


def _rounding(value: Array) -> Array:
    share = {"float64": 2e-12, "float32": 2e-5}[value.dtype.name]
    return jnp.where(jnp.isfinite(value), share * abs(value), 0)
