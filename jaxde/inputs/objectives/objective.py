"""A traced objective, as compiled code calls it. Code is reused while the trace is the same."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.aliases import AnyArray
from jaxde.inputs.objectives import linearised
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.hints import materialize
from jaxde.numerics.jaxprs import has_kinks
from jaxde.numerics.passes import without_repeats
from jaxde.numerics.program import Program, flushed
from jaxde.numerics.trees import pytree, static

_CACHE_ELEMENTS = 2**15


class Measured(NamedTuple):
    """All that is known of some points."""

    fitness: Fitness
    margins: Any = None  # by how much each limit of the constraints is exceeded, if at all
    slopes: Any = None  # at the first point: a row for the value, and one for each margin
    linearised: Any = None  # of residuals


class Nature(NamedTuple):
    """What a search may know of an objective."""

    on_host: bool  # it is Python code
    has_gradient: bool
    is_noisy: bool  # as the user has declared
    margins: int  # how many its constraints give, if they were asked for
    # The rest is for residuals, unless there are too many for their errors.
    has_residuals: bool = False
    has_jacobian: bool = False  # from JAX
    absolute_sigma: bool = False  # they are in units of their known standard deviation
    has_equality: bool = False  # among the constraints
    has_kinks: bool = False  # that move across the observations, as far as JAX shows them


@pytree
class Terms:
    """The residuals of an objective that has them."""

    # It gives what `value` does, then their count, and then any Jacobian and them in one matrix.
    program: Program = static()
    hoisted: list[AnyArray]
    has_jacobian: bool = static()
    absolute_sigma: bool = static(False)
    has_equality: bool = static(False)


@pytree
class Objective:
    """The objective and the constraints as programs, with the arrays that those take.

    The programs are static and the arrays are leaves, so new data compiles nothing new. Each
    program takes its part of `hoisted`, then `constants`, x, `own`, `shared` and any `key`.
    """

    value: Program = static()
    gradient: Program | None = static()
    portable: bool = static()  # whether it is rewritten to give the same bits on every processor
    unportable: str | None = static()  # why its bits may differ all the same, in words
    random_flags: tuple[tuple[str, object], ...] = static()  # JAX's, if it uses `jax.random`
    hoisted: tuple[list[AnyArray], list[AnyArray]]  # constants from inside `value` and `gradient`
    constants: list[AnyArray]  # what the function closes over
    own: Sequence[AnyArray]  # the leaves of this run's `run_args`
    shared: list[AnyArray]  # the leaves of `args`
    key: AnyArray | None  # the words of a noisy objective's key
    invariants: dict[str, list[Array]] = dataclasses.field(default_factory=dict)  # see `prepared`
    terms: Terms | None = None

    @property
    def is_noisy(self) -> bool:
        return self.key is not None

    def with_key(self, key: AnyArray | None) -> Self:
        return dataclasses.replace(self, key=key)

    def prepared(self, *others: str) -> "Objective":
        """A copy that is ready to be called. A search does this once, not at every evaluation.

        A portable program needs inputs without subnormals. What it computes from the data alone is
        computed here, for the value and for these `others` of `_program`.
        """
        if not self.portable:
            return self
        clean = flushed(self)
        found = {}
        for name in ("value", *others):
            program, hoisted = clean._program(name)
            data = [*hoisted, *clean.constants, *clean.own, *clean.shared]
            found[name] = program.invariants(data, self._varying(hoisted))
        return dataclasses.replace(clean, invariants=found)

    def _program(self, name: str) -> tuple[Program, list[AnyArray]]:
        """With its own constants: "value", "slopes" for that and the gradient, or "terms"."""
        if name == "terms" and self.terms:
            return self.terms.program, self.terms.hoisted
        if name == "slopes" and self.gradient:
            program, more = _together(self.value, self.gradient, *map(len, self.hoisted))
            return program, [*more, *self.hoisted[0], *self.hoisted[1]]
        return self.value, self.hoisted[0]

    def _run(self, name: str, x: Array) -> list[Array]:
        program, hoisted = self._program(name)
        if known := self.invariants.get(name):
            return program.run_given(known, self._inputs(hoisted, x), self._varying(hoisted))
        return program.run(self._inputs(hoisted, x), portable=self.portable)

    def _varying(self, hoisted: list[AnyArray]) -> tuple[int, ...]:
        """The places of x and of any key among a program's inputs."""
        place = len(hoisted) + len(self.constants)
        return (place, place + len(self.own) + len(self.shared) + 1)[: 1 + self.is_noisy]

    def _inputs(self, hoisted: list[AnyArray], x: Array) -> list[AnyArray]:
        return [*hoisted, *self.constants, x, *self.own, *self.shared, *jax.tree.leaves(self.key)]

    @property
    def nature(self) -> Nature:
        margins = sum(getattr(out.aval, "size", 0) for out in self.value.jaxpr.outvars[2:])
        nature = Nature(False, self.gradient is not None, self.is_noisy, margins)
        if (terms := self.terms) is None:
            return nature
        flags = ("has_jacobian", "absolute_sigma", "has_equality")
        nature = nature._replace(has_residuals=True, **{f: getattr(terms, f) for f in flags})
        jaxpr = self.value.jaxpr
        x = [*jaxpr.constvars, *jaxpr.invars][self._varying(self.hoisted[0])[0]]
        return nature._replace(has_kinks=has_kinks(jaxpr, x))

    def __call__(self, x: Array) -> Fitness:
        return self.measured(x).fitness

    def measured(self, x: Array) -> Measured:
        return _measured(*self._run("value", x))

    def measured_at_each(
        self, points: Array, keys: Array | None = None, with_slopes: bool = False
    ) -> Measured:
        """A CPU takes as many rows at a time as fit its cache."""

        def one(row: tuple[Array, Array | None]) -> Measured:
            return self.with_key(row[1]).measured(row[0])

        count, most = len(points), max(1, _CACHE_ELEMENTS // self.value.largest_array)
        piece = max(rows for rows in range(1, min(count, most) + 1) if count % rows == 0)

        def in_pieces(rows: tuple[Array, Array | None]) -> Measured:
            return lax.map(one, rows, batch_size=piece if piece > 1 else None)

        first = self.with_key(None if keys is None else keys[0])
        if count == 1 and with_slopes and self.portable:
            found, split = first._run("slopes", points[0]), len(self.value.jaxpr.outvars)
            seen = _measured(*(materialize(each[None]) for each in found[:split]))
            return seen._replace(slopes=jnp.vstack(found[split:]))
        if count <= most:
            seen = jax.vmap(one)((points, keys))
        else:
            seen = lax.platform_dependent((points, keys), cpu=in_pieces, default=jax.vmap(one))
        seen = jax.tree.map(materialize, seen)
        return seen._replace(slopes=first.slopes(points[0])) if with_slopes else seen

    def linearised_at(self, points: Array, keys: Array | None, form: linearised.Form) -> Measured:
        """The values at these points, and the `Linearised` that they stand for."""
        terms = self.terms
        assert terms is not None

        def one(x: Array, key: Array | None) -> list[Array]:
            return list(map(materialize, self.with_key(key)._run("terms", x)))

        if len(points) == 1 and self.portable:
            found = [each[None] for each in one(points[0], None if keys is None else keys[0])]
        else:
            found = jax.vmap(one)(points, keys)
        value, *more, counts, rows = found
        rows = rows[0] if terms.has_jacobian else rows[:, 0]
        linear = linearised.of_rows(rows, counts[0], points.shape[1], terms.has_jacobian, form)
        return Measured(
            Fitness(value=value, violation=more[0] if more else None), linearised=linear
        )

    def slope(self, x: Array) -> Array:
        """The gradient of the value at `x`."""
        return self._derivatives(x)[0]

    def slopes(self, x: Array) -> Array:
        """That gradient, and below it those of any margins."""
        return jnp.vstack(self._derivatives(x))

    def _derivatives(self, x: Array) -> Sequence[Array]:
        assert self.gradient is not None
        return self.gradient.run(self._inputs(self.hoisted[1], x), portable=self.portable)


def _measured(value: Array, *more: Array) -> Measured:
    return Measured(Fitness(value=value, violation=more[0] if more else None), *more[1:])


@functools.lru_cache(32)
def _together(value: Program, gradient: Program, first: int, second: int) -> tuple[Program, Any]:
    """One program for both, which takes the `first` and the `second` constants, and the rest."""

    def both(*inputs: Array) -> list[Array]:
        own, rest = inputs[first : first + second], inputs[first + second :]
        slopes = gradient.run([*own, *rest], portable=False)
        return [*value.run([*inputs[:first], *rest], portable=False), *slopes]

    inputs = [[v.aval for v in (*p.jaxpr.constvars, *p.jaxpr.invars)] for p in (value, gradient)]
    traced = jax.make_jaxpr(functools.partial(without_repeats, both))(
        *inputs[0][:first], *inputs[1]
    )
    return Program.flatten(traced, portable=True)
