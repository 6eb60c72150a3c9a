"""DE with competing settings (Tvrdík 2007, section 3). Classic DE is the case of one setting."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.algorithms.settings import Setting
from jaxde.aliases import Number, PyTree
from jaxde.numerics.trees import pytree, static
from jaxde.operators import crossover, eigen, roulette
from jaxde.operators.donors import by_choice, per_member, rows
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import donors_needed, mutate, mutation_members
from jaxde.operators.repair import REPAIRS, cross_and_repair

MOST_SETTINGS = 256


class CompetitionState(NamedTuple):
    successes: Array  # n_h of eq. 6
    choice: Array  # the setting behind each trial
    F: Array  # by setting
    CR: Array  # by setting
    axes: eigen.Axes | None  # for eigenvector crossover


@pytree
class Competitive(Algorithm):
    settings: tuple[Setting, ...]
    n0: Array
    delta: Array
    p: Array  # the share of the population that can be pbest
    enabled: tuple[Array, ...] | None
    forced: str = static()
    repair: str = static()
    members_per_dim: int = static(2)

    def default_population(self, dim: int) -> int:
        return self.members_per_dim * max(dim, 10)

    def smallest_population(self, dim: int) -> int:
        return 1 + max(donors_needed(setting.mutation) for setting in self.settings)

    def start(self, state: State, draws: Draws) -> PyTree:
        F = [0 if callable(setting.F) else setting.F for setting in self.settings]
        dim = state.space.dim
        CR = [s.CR(dim) if callable(s.CR) else s.CR for s in self.settings]
        rotates = dim <= eigen.LARGEST_DIM and any(s.crossover == "eigen" for s in self.settings)
        return CompetitionState(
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
        return Proposal(*self.compete(state, state.memory, draws))

    def compete(
        self, state: State, memory: CompetitionState, draws: Draws
    ) -> tuple[Array, CompetitionState, Array]:
        """The trials, the memory with the setting of each, and their steps."""
        size, dim = state.x.shape
        if len(self.settings) > 1:
            choice = roulette.pick_by_weight(self.weights(memory.successes), size, draws)
            memory = memory._replace(choice=choice)
        if any(callable(setting.F) for setting in self.settings):
            F = [s.F(state, draws) if callable(s.F) else s.F for s in self.settings]
            memory = memory._replace(F=jnp.stack(F))
        F, CR = rows((memory.F, memory.CR), memory.choice)

        mutant, step = mutate(state.x, self.members(state, memory, draws), per_member(F))
        flips = crossover.coin_flips(CR[:, None], (size, dim), draws)
        start = draws.below(dim, size)
        masks = {
            "bin": crossover.binomial(flips, start, self.forced),
            "exp": crossover.exponential(flips, start),
        }
        masks["eigen"] = masks["bin"]
        mask = by_choice(memory.choice[:, None], [masks[s.crossover] for s in self.settings])
        if memory.axes is not None:
            rotated = rows(np.array([s.crossover == "eigen" for s in self.settings]), memory.choice)
            turned = state.x + memory.axes.cross(mask, mutant - state.x, state.space)
            mutant, mask = jnp.where(rotated[:, None], turned, mutant), mask | rotated[:, None]
        trial = cross_and_repair(mask, mutant, state.x, state.space, draws, self.repair)
        return trial, memory, step

    def members(self, state: State, memory: CompetitionState, draws: Draws) -> list[Array]:
        """The members that each mutant is made of."""
        mutations = [setting.mutation for setting in self.settings]
        return mutation_members(mutations, memory.choice, state.fitness, state.best, self.p, draws)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        memory = state.memory
        won = selection.accepted if self.ties else selection.improved
        successes = memory.successes
        for wins in roulette.tallies(memory.choice, won, len(self.settings)):
            successes += wins
            successes = jnp.where(
                roulette.degenerate(self.weights(successes), self.delta), 0, successes
            )
        if memory.axes is not None:
            better = rows(state.x, state.fitness.order()[: max(2, (len(state.x) + 1) // 2)])
            axes = memory.axes.learn(better - better.mean(0), state.space, 1, state.space.dim)
            memory = memory._replace(axes=axes)
        return state.replace(memory=memory._replace(successes=successes))

    def choices(self, state: State) -> tuple[Array, int]:
        return state.memory.choice, len(self.settings)

    def parameters(self, state: State) -> Array:
        """The probability of each setting."""
        weights = self.weights(state.memory.successes).astype(state.x.dtype)
        return weights / weights.sum()


def competitive(
    settings: Iterable[Setting],
    n0: Number = 2,
    delta: Number | None = None,
    *,
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
    p: Number = 0.11,
    enabled: ArrayLike | None = None,
) -> Competitive:
    """Competitive DE: H settings compete, and those that succeed are used more often.

    Each trial takes setting h with probability

        q_h = (n_h + n0) / Σ (n_j + n0)

    where n_h counts the successes of h. When some q_h falls below delta, all counts return to 0.

    J. Tvrdík, "Differential evolution with competitive setting of control parameters", TASK
    Quarterly 11, 2007.

    Args:
        settings: 1 to 256 of `jaxde.Setting`.
        n0: the count that each setting starts with. A larger one makes the competition milder.
        delta: the least probability, by default 1 / (5 H).
        population: N, by default max(20, 2 D).
        repair: what happens to a coordinate outside the box: "mirror", "midpoint", "clip" or
            "redraw". See `jaxde.operators.repair_bounds`.
        forced: when binomial crossover takes one coordinate from the mutant regardless of CR:
            "always", "if_empty" or "never".
        ties: whether a trial that equals its target replaces it, and counts as a success.
        p: for target-to-pbest/1, the share of the population that can be pbest.
        enabled: a flag for each setting, or a row of flags for each run.

    Example:
        >>> settings = [jaxde.Setting("rand/1", 0.8, 0.9), jaxde.Setting("best/2", 0.5, 0.1)]
        >>> algorithm = jaxde.algorithms.competitive(settings)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    return competition(
        "competitive", settings, n0, delta, population, repair, forced, ties, p, enabled
    )


def competition(
    name: str,
    settings: Iterable[Setting],
    n0: Number,
    delta: Number | None,
    population: int | None,
    repair: str,
    forced: str,
    ties: bool,
    p: Number,
    enabled: Any,
) -> Competitive:
    """`competitive` under a name, with its options checked."""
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
        name=name,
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
