"""The `polish=` option."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxde import checks
from jaxde.algorithms.core.state import MOST_EVALS
from jaxde.polish.lbfgs import BoundedLBFGS
from jaxde.polish.method import Method
from jaxde.polish.projected import Projected

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Polish:
    """Local descent from a run's best point, for `polish=` of `minimize` and `solve`.

    `polish=True` means `Polish()`. The descent never leaves the box, holds integers fixed, and
    never returns a worse point. A value with its gradient counts as one evaluation. A host
    objective gets central differences, which cost 2 D more evaluations for each step.

    Attributes:
        optimizer: an optax optimiser, whose steps are clipped to the box. None is bounded L-BFGS.
        every: if given, the best member is also polished after every so many generations, which
            makes a memetic search. This needs a JAX objective.
        max_evals: the most evaluations of one descent. The search stops early enough to leave
            this many for the last descent. By default the limit is `allowance`, and the search
            leaves at most a tenth of the run's budget.

    Example:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> polish = jaxde.Polish(max_evals=50)
        >>> result = jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm="der", ftol=1, polish=polish)
        >>> print(result.fun < 1e-12)
        True
    """

    optimizer: "optax.GradientTransformation | None" = None
    every: int | None = None
    max_evals: int | None = None

    def __post_init__(self) -> None:
        is_optimizer = hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")
        if self.optimizer is not None and not is_optimizer:
            raise TypeError(
                f"polish must be True, False, a jaxde.Polish or an optax optimiser such as "
                f"optax.adam(1e-3), not {self.optimizer!r}"
            )
        for name in ("every", "max_evals"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = checks.count(f"the polish's {name}", value, 1, MOST_EVALS)

    @classmethod
    def of(cls, polish: object) -> "Polish | None":
        """The `Polish` that a value of `polish=` stands for, or None for False and None."""
        if polish is None or isinstance(polish, bool | np.bool_):
            return cls() if polish else None
        return polish if isinstance(polish, cls) else cls(polish)

    @property
    def method(self) -> Method:
        """The descent that takes the steps: bounded L-BFGS, or `optimizer` kept inside the box."""
        return BoundedLBFGS() if self.optimizer is None else Projected(self.optimizer)

    def allowance(self, dim: int, on_host: bool) -> int:
        """The most evaluations of one descent in `dim` dimensions: `max_evals`, if that is given.

        Otherwise L-BFGS gets 4000 D, enough for a long valley, because it stops by itself. Other
        optimisers may never stop, and get 500 + 100 D. With a host objective, both limits are
        1 + 2 D times as large.
        """
        steps = 4000 * dim if self.optimizer is None else 500 + 100 * dim
        return self.max_evals or min(steps * (1 + 2 * dim * on_host), MOST_EVALS)
