"""A traced objective, as compiled code calls it. Code is reused while the trace is the same."""

from typing import Any

from jax import Array

from jaxde.numerics.program import Program, flushed
from jaxde.numerics.trees import pytree, static
from jaxde.space.fitness import Fitness


@pytree
class Objective:
    """Each program takes its hoisted constants, then `constants`, x, `own` and `shared`."""

    value: Program = static()
    gradient: Program | None = static()
    portable: bool = static()  # whether it is rewritten
    steady: bool = static()  # False if another trace would have frozen other random numbers
    hoisted: tuple[list[Any], list[Any]]
    constants: list[Any]  # what the function closes over
    own: list[Any]  # the leaves of this run's `run_args`
    shared: list[Any]  # the leaves of `args`

    def flushed(self) -> "Objective":
        """Ready to be called. This is apart from the call, so that a search does it only once."""
        return flushed(self) if self.portable else self

    def _run(self, program: Program, hoisted: list[Any], x: Array) -> list[Array]:
        inputs = [*hoisted, *self.constants, x, *self.own, *self.shared]
        return program.run(inputs, portable=self.portable)

    def __call__(self, x: Array) -> Fitness:
        value, *violation = self._run(self.value, self.hoisted[0], x)
        return Fitness(value=value, violation=violation[0] if violation else None)

    def slope(self, x: Array) -> Array:
        assert self.gradient is not None
        return self._run(self.gradient, self.hoisted[1], x)[0]
