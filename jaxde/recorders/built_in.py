"""The built-in recorders. A study names its cells by the measures here, so keep their names."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.core.state import State
from jaxde.operators.roulette import tally
from jaxde.operators.statistics import lengths
from jaxde.operators.statistics import variance as variance_by_coordinate
from jaxde.recorders.movement import MOVE_CLASSES, classify, count_clusters
from jaxde.recorders.recorder import Generation, Recorder


@dataclasses.dataclass(frozen=True)
class _With:
    """A measure with one option. Unlike a closure it compares by value, so nothing recompiles."""

    measure: Callable[[Generation, float], Array]
    option: float

    def __call__(self, generation: Generation) -> Array:
        return self.measure(generation, self.option)

    def __repr__(self) -> str:
        return f"{self.measure.__name__}({self.option})"


def _population(state: State) -> Array:
    return jnp.where(state.members[:, None], state.space.snap(state.x), jnp.nan)


def _population_fun(state: State) -> Array:
    return jnp.where(state.members, state.fitness.value, jnp.nan)


def _best(generation: Generation) -> Array:
    now, earlier = generation.state.best_fitness, generation.earlier
    is_new = (earlier.episodes == 0) | now.beats(earlier.fitness)
    return jnp.where(is_new, now.value, earlier.fitness.value)


def _spread(generation: Generation) -> Array:
    return generation.state.spread


def _nfev(generation: Generation) -> Array:
    return generation.nfev


def _uses(generation: Generation) -> Array:
    choice, count = generation.algorithm.choices(generation.selection.before)
    return tally(choice, generation.tried, count)


def _successes(generation: Generation) -> Array:
    choice, count = generation.algorithm.choices(generation.selection.before)
    return tally(choice, generation.selection.improved, count)


def move_lengths(generation: Generation) -> tuple[Array, Array]:
    """Of each trial's move from its target, and of its scaled difference vector, in diagonals."""
    before = generation.selection.before
    box = before.space.low, before.space.high
    return lengths(before.trial - before.x, *box), lengths(generation.step, *box)


def _moves(generation: Generation, threshold: float) -> Array:
    kind = 2 * classify(*move_lengths(generation), threshold) + ~generation.selection.accepted
    return tally(kind, generation.tried, 2 * len(MOVE_CLASSES)).reshape(-1, 2)


def _improvement(generation: Generation, threshold: float) -> Array:
    kind = classify(*move_lengths(generation), threshold)
    good = generation.tried & generation.selection.accepted
    of_class = good & (kind == jnp.arange(len(MOVE_CLASSES), dtype=jnp.int32)[:, None])
    gain = jnp.where(of_class, generation.selection.gain, 0).sum(1)
    return jnp.stack([gain, of_class.sum(1, dtype=jnp.int32).astype(gain.dtype)], 1)


def _clusters(generation: Generation, F: float) -> Array:
    return count_clusters(generation.state.x, F, generation.state.members)


def _variance(generation: Generation) -> Array:
    return variance_by_coordinate(generation.state.x, generation.state.members).mean()


def _parameters(generation: Generation) -> Array:
    return generation.algorithm.parameters(generation.state)


def population() -> Recorder:
    """The last population, as flat rows. Rows of removed members are NaN."""
    return Recorder("population", _population, "last")


def population_fun() -> Recorder:
    """The values of the last population."""
    return Recorder("population_fun", _population_fun, "last")


def best(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """The best value so far."""
    return Recorder("best", _best, every=every, at=at)


def spread(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """max f - min f in the population."""
    return Recorder("spread", _spread, every=every, at=at)


def nfev(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """The evaluations so far."""
    return Recorder("nfev", _nfev, every=every, at=at)


def uses(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """The trials made with each setting."""
    return Recorder("uses", _uses, "sum", every=every, at=at)


def successes(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """The strict improvements made with each setting."""
    return Recorder("successes", _successes, "sum", every=every, at=at)


def _threshold(threshold: float) -> float:
    return float(checks.number("threshold", threshold, 0, 1))


def moves(threshold: float = 0.2, *, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Good and bad moves (last axis) of each class. Large is over `threshold` box diagonals."""
    return Recorder("moves", _With(_moves, _threshold(threshold)), "sum", every=every, at=at)


def improvement(
    threshold: float = 0.2, *, every: int = 1, at: Sequence[int] | None = None
) -> Recorder:
    """The total gain and the number (last axis) of each class's good moves."""
    return Recorder(
        "improvement", _With(_improvement, _threshold(threshold)), "sum", every=every, at=at
    )


def clusters(F: float = 0.8, *, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """The groups of members that are linked by less than F times the median distance."""
    return Recorder(
        "clusters", _With(_clusters, float(checks.number("F", F, 0))), every=every, at=at
    )


def variance(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """The population's variance, averaged over the coordinates."""
    return Recorder("variance", _variance, every=every, at=at)


def parameters(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """What the algorithm has adapted; see its `parameters` method."""
    return Recorder("parameters", _parameters, every=every, at=at)


_BY_NAME: dict[str, Any] = {
    make.__name__: make
    for make in (population, population_fun, best, spread, nfev, uses, successes, moves,
                 improvement, clusters, variance, parameters)
}  # fmt: skip


def resolve(record: Any) -> tuple[Recorder, ...]:
    given = record if isinstance(record, list | tuple) else [] if record is None else [record]
    recorders = tuple(
        item if isinstance(item, Recorder) else _BY_NAME[checks.choice("record", item, _BY_NAME)]()
        for item in given
    )
    names = [recorder.name for recorder in recorders]
    if len(set(names)) < len(names):
        raise ValueError(f"record has two recorders named {max(names, key=names.count)!r}")
    return recorders
