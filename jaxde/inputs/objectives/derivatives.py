"""The traces of an objective's gradient, and of the Jacobian of its residuals."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxde.aliases import AnyArray
from jaxde.inputs.objectives.linearised import jacobian
from jaxde.inputs.objectives.residuals import MOST_FOR_A_DESCENT
from jaxde.numerics.least_squares import dot
from jaxde.numerics.passes import without_repeats
from jaxde.numerics.program import as_function, lift

_Flat = Sequence[Array]


class Derivatives(NamedTuple):
    fitness: ClosedJaxpr  # it gives the value, any violation and any margins
    whole: ClosedJaxpr | None  # for residuals: the same, and then their count and they themselves
    inputs: list[AnyArray]  # the constants, x, and the rest

    @property
    def residual_count(self) -> int:
        outputs: Any = self.whole and self.whole.out_avals
        return outputs[-1].size

    def _of_x(self, jaxpr: Any, output: int, flat: _Flat) -> tuple[Callable[[Array], Array], Array]:
        """One output as a function of x alone, and x."""
        place = len(jaxpr.consts)
        before, after = flat[:place], flat[place + 1 :]
        return lambda x: as_function(jaxpr)(*before, x, *after)[output], flat[place]

    def gradient(self) -> ClosedJaxpr:
        """It gives that of the value, and then those of any margins."""
        if self.whole and len(self.inputs[len(self.fitness.consts)]) <= MOST_FOR_A_DESCENT:
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                return self._gradient(in_reverse=True, by_terms=True)
        try:
            return self._gradient(in_reverse=True)
        except ValueError:  # a while loop, which JAX can differentiate only forwards
            return self._gradient(in_reverse=False)

    def _gradient(self, in_reverse: bool, by_terms: bool = False) -> ClosedJaxpr:
        def gradient(*flat: Array) -> list[Array]:
            if by_terms:  # 2 Jᵀr. In reverse, the order of its sums would depend on any padding.
                vector, x = self._of_x(self.whole, -1, flat)
                slope = 2 * dot(jacobian(vector, x), vector(x)[None])
            else:
                value, x = self._of_x(self.fitness, 0, flat)
                slope = (jax.grad(value) if in_reverse else jax.jacfwd(value))(x)
            if len(self.fitness.out_avals) < 3:
                return [slope]
            margins, x = self._of_x(self.fitness, 2, flat)
            return [slope, (jax.jacrev if in_reverse else jax.jacfwd)(margins)(x)]

        return lift(gradient, *self.inputs)[0]

    def terms(self, with_jacobian: bool) -> ClosedJaxpr:
        """For the program of `Terms`."""
        whole = self.whole
        assert whole is not None

        def outputs(*flat: Array) -> list[Array]:
            *fitness, count, vector = as_function(whole)(*flat)
            slopes = [jacobian(*self._of_x(whole, -1, flat))] if with_jacobian else []
            return [*fitness[:2], count, jnp.concatenate([*slopes, vector[None]])]

        return lift(functools.partial(without_repeats, outputs), *self.inputs)[0]
