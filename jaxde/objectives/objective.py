"""A traced objective, as compiled code calls it. Code is reused while the trace is the same."""

from collections.abc import Sequence

import jax
from jax import Array, lax

from jaxde.aliases import AnyArray
from jaxde.numerics.program import Program, flushed
from jaxde.numerics.trees import pytree, static
from jaxde.space.fitness import Fitness

_CACHE_ELEMENTS = 2**15


@pytree
class Objective:
    """The objective and the constraints as programs, with the arrays that those take.

    The programs are static and the arrays are leaves, so new data compiles nothing new. Each
    program takes its part of `hoisted`, then `constants`, x, `own` and `shared`.
    """

    value: Program = static()
    gradient: Program | None = static()
    portable: bool = static()  # whether it is rewritten to give the same bits on every processor
    steady: bool = static()  # False if another trace would have frozen other random numbers
    hoisted: tuple[list[AnyArray], list[AnyArray]]  # constants from inside `value` and `gradient`
    constants: list[AnyArray]  # what the function closes over
    own: Sequence[AnyArray]  # the leaves of this run's `run_args`
    shared: list[AnyArray]  # the leaves of `args`

    def flushed(self) -> "Objective":
        """A copy that is ready to be called: a portable program needs inputs without subnormals.

        This is separate from the call so that a search does it once, not at every evaluation.
        """
        return flushed(self) if self.portable else self

    def _run(self, program: Program, hoisted: list[AnyArray], x: Array) -> list[Array]:
        inputs = [*hoisted, *self.constants, x, *self.own, *self.shared]
        return program.run(inputs, portable=self.portable)

    def __call__(self, x: Array) -> Fitness:
        value, *violation = self._run(self.value, self.hoisted[0], x)
        return Fitness(value=value, violation=violation[0] if violation else None)

    def at_each(self, points: Array) -> Fitness:
        """The fitness of each row. A CPU takes as many rows at a time as fit its cache."""
        count, most = len(points), max(1, _CACHE_ELEMENTS // self.value.largest_array)
        if count <= most:
            return jax.vmap(self)(points)
        piece = max(rows for rows in range(1, most + 1) if count % rows == 0)

        def in_pieces(points: Array) -> Fitness:
            return lax.map(self, points, batch_size=piece if piece > 1 else None)

        return lax.platform_dependent(points, cpu=in_pieces, default=jax.vmap(self))

    def slope(self, x: Array) -> Array:
        """The gradient of the value at `x`."""
        assert self.gradient is not None
        return self._run(self.gradient, self.hoisted[1], x)[0]
