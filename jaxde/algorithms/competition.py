"""DE with competing settings (Tvrdík 2007, section 3). Classic DE is the case of one setting."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.settings import Setting
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.numerics.hints import stored
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree, static
from jaxde.operators import crossover, eigen, roulette
from jaxde.operators.donors import by_choice, rows
from jaxde.operators.mutation import cast_roles, donors_needed, mutate
from jaxde.operators.repair import REPAIRS, repair

MOST_SETTINGS = 256


class Contest(NamedTuple):
    successes: Array  # n_h of eq. 6
    choice: Array  # the setting behind each trial
    F: Array  # by setting
    CR: Array
    axes: eigen.Axes | None
    payoff: Any = None  # for `avoid_large`


@pytree
class Competitive(Algorithm):
    settings: tuple[Setting, ...]
    n0: Any
    delta: Any
    p: Any  # the share of the population that can be pbest
    enabled: tuple[Any, ...] | None
    forced: str = static()
    repair: str = static()
    members_per_dim: int = static(2)

    def default_population(self, dim: int) -> int:
        return self.members_per_dim * max(dim, 10)

    def smallest_population(self, dim: int) -> int:
        return 1 + max(donors_needed(setting.mutation) for setting in self.settings)

    def start(self, state: State, draws: Draws) -> Contest:
        F = [0 if callable(setting.F) else setting.F for setting in self.settings]
        dim = state.space.dim
        CR = [s.CR(dim) if callable(s.CR) else s.CR for s in self.settings]
        rotates = dim <= eigen.LARGEST_DIM and any(s.crossover == "eigen" for s in self.settings)
        return Contest(
            successes=jnp.zeros(len(self.settings), jnp.int32),
            choice=jnp.zeros(len(state.x), jnp.int32),
            F=jnp.array(F, state.x.dtype),
            CR=jnp.array(CR, state.x.dtype),
            axes=eigen.Axes.start(state.x) if rotates else None,
        )

    def weights(self, successes: Array) -> Array:
        """The numerators of eq. 6."""
        weights = successes + jnp.int32(self.n0)
        return weights if self.enabled is None else jnp.where(jnp.array(self.enabled), weights, 0)

    def propose(self, state: State, draws: Draws) -> Proposal:
        contest, (size, dim) = state.memory, state.x.shape
        draws.prepare(size * (self.smallest_population(dim) + 1) + (size * dim + 1) // 2)
        if len(self.settings) > 1:
            choice = roulette.spin(self.weights(contest.successes), draws.words(size))
            contest = contest._replace(choice=choice)
        if any(callable(setting.F) for setting in self.settings):
            F = [s.F(state, draws) if callable(s.F) else s.F for s in self.settings]
            contest = contest._replace(F=jnp.stack(F))
        F, CR = rows((contest.F, contest.CR), contest.choice)

        mutant, step = mutate(state.x, self.members(state, contest, draws), stored(F)[:, None])
        flips = crossover.coin_flips(CR[:, None], (size, dim), draws)
        start = draws.below(dim, size)
        masks = {
            "bin": crossover.binomial(flips, start, self.forced),
            "exp": crossover.exponential(flips, start),
        }
        masks["eigen"] = masks["bin"]
        mask = by_choice(contest.choice[:, None], [masks[s.crossover] for s in self.settings])
        if contest.axes is not None:
            rotated = rows(
                np.array([s.crossover == "eigen" for s in self.settings]), contest.choice
            )
            turned = state.x + contest.axes.cross(mask, mutant - state.x, state.space)
            mutant, mask = jnp.where(rotated[:, None], turned, mutant), mask | rotated[:, None]
        mutant = repair(self.repair, mutant, state.x, state.space, draws)
        return Proposal(jnp.where(mask, mutant, state.x), contest, step)

    def members(self, state: State, contest: Contest, draws: Draws) -> list[Array]:
        mutations = [setting.mutation for setting in self.settings]
        return cast_roles(mutations, contest.choice, state.fitness, state.best, self.p, draws)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        contest = state.memory
        won = selection.accepted if self.ties else selection.improved
        successes = contest.successes
        for wins in roulette.tallies(contest.choice, won, len(self.settings)):
            successes += wins
            successes = jnp.where(
                roulette.degenerate(self.weights(successes), self.delta), 0, successes
            )
        if contest.axes is not None:
            better = rows(state.x, state.fitness.order()[: max(2, (len(state.x) + 1) // 2)])
            axes = contest.axes.learn(better - better.mean(0), state.space, 1, state.space.dim)
            contest = contest._replace(axes=axes)
        return state.replace(memory=contest._replace(successes=successes))

    def choices(self, state: State) -> tuple[Array, int]:
        return state.memory.choice, len(self.settings)

    def parameters(self, state: State) -> Array:
        """The probability of each setting."""
        weights = self.weights(state.memory.successes).astype(state.x.dtype)
        return weights / weights.sum()


def competitive(
    settings: Iterable[Setting],
    n0: Any = 2,
    delta: Any = None,
    *,
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
    p: Any = 0.11,
    enabled: Any = None,
) -> Competitive:
    """Settings compete: each trial takes setting h with probability (n_h + n0) / Σ(n_j + n0).

    n_h counts the setting's successes. All counts return to 0 when a probability falls below
    `delta`, by default 1 / (5 H). `enabled` masks the settings, with an optional run axis first.
    """
    table = tuple(settings) if isinstance(settings, Iterable) else (settings,)
    if not 0 < len(table) <= MOST_SETTINGS or not all(isinstance(s, Setting) for s in table):
        raise ValueError(f"settings must be a list of 1 to {MOST_SETTINGS} jaxde.Setting objects")
    playing = len(table)
    if enabled is not None:
        enabled = (jnp if checks.is_traced(enabled) else np).asarray(enabled, bool)
        if enabled.ndim not in (1, 2) or enabled.shape[-1] != len(table):
            raise ValueError(f"enabled must have one flag for each of the {len(table)} settings")
        playing = enabled.sum(-1)
        checks.number("the number of enabled settings", playing, 1, len(table))
    return Competitive(
        name="competitive",
        population=population_option(population, 1 + max(donors_needed(s.mutation) for s in table)),
        ties=checks.flag("ties", ties),
        settings=table,
        n0=checks.number("n0", n0, 1, 10_000, whole=True),
        delta=checks.number("delta", 1 / (5 * playing) if delta is None else delta, 0, 1),
        p=checks.number("p", p, 0, 1),
        enabled=None if enabled is None else tuple(enabled.T),
        forced=checks.choice("value of forced", forced, crossover.FORCING),
        repair=checks.choice("repair", repair, REPAIRS),
    )
