"""The `polish=` option."""

import dataclasses
from typing import Any

import numpy as np

from jaxde import checks
from jaxde.core.state import MOST_EVALS
from jaxde.descent.lbfgs import BoundedLBFGS
from jaxde.descent.projected import Projected


@dataclasses.dataclass(frozen=True)
class Polish:
    """Local descent by bounded L-BFGS, or by an optax `optimizer`.

    `every=k` also polishes the best member after each k-th generation: a memetic search.
    `max_evals` limits one descent. That much of the run's budget is kept for the last one.
    """

    optimizer: Any = None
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
    def of(cls, polish: Any) -> "Polish | None":
        if polish is None or isinstance(polish, bool | np.bool_):
            return cls() if polish else None
        return polish if isinstance(polish, cls) else cls(polish)

    @property
    def method(self) -> Any:
        return BoundedLBFGS() if self.optimizer is None else Projected(self.optimizer)

    def allowance(self, dim: int, on_host: bool) -> int:
        """L-BFGS stops by itself, so it gets room for a long valley. Other optimisers may not."""
        steps = 4000 * dim if self.optimizer is None else 500 + 100 * dim
        return self.max_evals or min(steps * (1 + 2 * dim * on_host), MOST_EVALS)
