"""The options of `local`. Its descents are those of `jaxde.auto`."""

from typing import Any, NoReturn

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.hooks import Needs
from jaxde.algorithms.core.state import Proposal, State
from jaxde.numerics.trees import pytree, static
from jaxde.operators.draws import Draws


@pytree
class Local(Algorithm):
    """Its population is only the start: the points of `x0`, or one random point."""

    gradients: bool | None = static(None)
    revision: int = static(2)  # raise it whenever a seeded result changes

    one_to_one = False

    def default_population(self, dim: int) -> int:
        return 1

    def smallest_population(self, dim: int) -> int:
        return 1

    def needs(self) -> Needs:
        return Needs(
            policy="one descent",
            descents=True,
            derivatives=self.gradients is not False,
            room_for_x0=True,
            generations=False,
            steady_values=True,
        )

    def alone(self) -> NoReturn:
        raise ValueError("local has no population to put on islands")

    def propose(self, state: State, draws: Draws) -> Proposal:
        return Proposal(state.x, None)

    def converged(self, state: State) -> Any:
        """One descent has settled at a local minimum."""
        return state.generation > 0

    def init(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("local has no generations to ask for: pass it to minimize, fit or solve")


def local(*, gradients: bool | None = None) -> Local:
    """One descent, from `x0` or `run_x0`, or else from a random point.

    On residuals it is Levenberg and Marquardt's method, and otherwise the quasi-Newton descent of
    the default search, which also slides along constraints. It is by far the quickest choice if you
    have a good start. Its success claims only a local minimum. Of several points in `x0` it takes
    the best, and it leaves integers as they are. With `restarts=True` it descends from random
    points until the budget ends.

    K. Levenberg, Quarterly of Applied Mathematics 2, 1944. D. Marquardt, Journal of the Society for
    Industrial and Applied Mathematics 11, 1963.

    Args:
        gradients: False uses differences even where JAX has derivatives.

    Example:
        >>> wave = lambda x: jnp.cos(x[0]) + x[0] / 100
        >>> algorithm = jaxde.algorithms.local()
        >>> jaxde.minimize(wave, [(0, 20)], x0=[9], algorithm=algorithm).x.round(2)
        array([9.41])
    """
    flag = None if gradients is None else checks.flag("gradients", gradients)
    return Local(name="local", gradients=flag)
