"""The built-in recorders.

Studies and checkpoints hash the names of the measure functions and of `_With`, so keep them.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.state import State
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
    points = state.space.in_users_units(state.space.snap(state.x))
    return jnp.where(state.members[:, None], points, jnp.nan)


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
    """The lengths of each trial's move and of its scaled difference vector, in box diagonals."""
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
    """Records the last population, as an array of shape (N, D) for each run. It has no slots.

    The points are flat rows even if the bounds are a pytree. Rows that hold no member, as after
    a population has shrunk, are NaN.
    """
    return Recorder("population", _population, "last")


def population_fun() -> Recorder:
    """Records the values of the last population, of shape (N,) for each run. It has no slots.

    They are in the order of the rows of `population`, with NaN where a row holds no member.
    """
    return Recorder("population_fun", _population_fun, "last")


def best(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records the best value so far, counting the populations before any restart.

    A slot holds one number: the value at the slot's end. Under constraints it can rise, because a
    less violating point is better whatever its value.

    Args:
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder("best", _best, every=every, at=at)


def spread(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records max f - min f in the population, which is what `ftol` is compared with.

    A slot holds one number: the spread at the slot's end. It is NaN while a member is infeasible
    or has the value NaN.

    Args:
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder("spread", _spread, every=every, at=at)


def nfev(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records the evaluations so far, to plot other records against.

    A slot holds one integer: the count at the slot's end.

    Args:
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder("nfev", _nfev, every=every, at=at)


def uses(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records how many trials were made with each of the algorithm's competing settings.

    A slot holds the counts over its generations, of shape (settings,). An algorithm without
    competing settings has one.

    Args:
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder("uses", _uses, "sum", every=every, at=at)


def successes(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records how many trials of each competing setting were strictly better than their targets.

    A slot holds the counts over its generations, of shape (settings,). Divide by `uses` for the
    rates of success.

    Args:
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder("successes", _successes, "sum", every=every, at=at)


def _threshold(threshold: float) -> float:
    return float(checks.number("threshold", threshold, 0, 1))


def moves(threshold: float = 0.2, *, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records how many moves of each of Montgomery's (2009) classes were good and bad.

    A move leads from a target to its trial, and is good if the trial is accepted. A slot holds the
    counts over its generations, of shape (4, 2): a row for each of `jaxde.analysis.MOVE_CLASSES`,
    with the good moves first. `jaxde.analysis.classify` explains the classes.

    Args:
        threshold: the length above which a vector is large, in diagonals of the box.
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder("moves", _With(_moves, _threshold(threshold)), "sum", every=every, at=at)


def improvement(
    threshold: float = 0.2, *, every: int = 1, at: Sequence[int] | None = None
) -> Recorder:
    """Records how much the good moves of each of Montgomery's (2009) classes gained.

    A slot holds totals over its generations, of shape (4, 2). The rows are the classes, as in
    `moves`. Column 0 is the total gain of the accepted trials, and column 1 is their number.

    Args:
        threshold: the length above which a vector is large, in diagonals of the box.
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder(
        "improvement", _With(_improvement, _threshold(threshold)), "sum", every=every, at=at
    )


def clusters(F: float = 0.8, *, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records how many clusters the population forms (Montgomery 2009).

    A slot holds one integer: `jaxde.analysis.count_clusters` at the slot's end.

    Args:
        F: members are linked if they are closer than F times the median distance between members.
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder(
        "clusters", _With(_clusters, float(checks.number("F", F, 0))), every=every, at=at
    )


def variance(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records the population's variance, averaged over the coordinates.

    A slot holds one number: the variance at the slot's end, with N as its divisor.

    Args:
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder("variance", _variance, every=every, at=at)


def parameters(*, every: int = 1, at: Sequence[int] | None = None) -> Recorder:
    """Records what the algorithm adapts, such as its settings' probabilities or its mean F and CR.

    A slot holds the array that the algorithm's `parameters` method gives at the slot's end. An
    algorithm that adapts nothing raises `ValueError`.

    Args:
        every: the generations in a slot. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.
    """
    return Recorder("parameters", _parameters, every=every, at=at)


_BY_NAME: dict[str, Callable[[], Recorder]] = {
    make.__name__: make
    for make in (population, population_fun, best, spread, nfev, uses, successes, moves,
                 improvement, clusters, variance, parameters)
}  # fmt: skip


def resolve(record: object) -> tuple[Recorder, ...]:
    """The `record=` option, which may be None, one name or recorder, or several, as a tuple."""
    given = record if isinstance(record, list | tuple) else [] if record is None else [record]
    recorders = tuple(
        item if isinstance(item, Recorder) else _BY_NAME[checks.choice("record", item, _BY_NAME)]()
        for item in given
    )
    names = [recorder.name for recorder in recorders]
    if len(set(names)) < len(names):
        raise ValueError(f"record has two recorders named {max(names, key=names.count)!r}")
    return recorders
