"""The forms that a search's own arithmetic keeps, where they differ from an objective's.

They differ only in the sign of a zero, which here need not be JAX's. A sign can reach a result's
`x` or `fun`, so the seeded bits of the released algorithms rest on these forms. The
formulas for factorisations and transforms take them too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.numerics.arithmetic import add, from_order_key, order_key, total
from jaxde.numerics.forms.contraction import dot_general
from jaxde.numerics.forms.reductions import Form, cumulative, reduction


def _extreme(largest: bool) -> Form:
    def reduce_axis(x: Array, axis: int) -> Array:
        keys = order_key(x, nan_is_largest=largest)
        return from_order_key(keys.max(axis) if largest else keys.min(axis), x.dtype)

    return reduction(reduce_axis, -np.inf if largest else np.inf)


FORMS: dict[str, Form] = {
    "max": lambda a, b: jnp.where((a > b) | (a != a), a, b),
    "min": lambda a, b: jnp.where((a < b) | (a != a), a, b),
    "reduce_max": _extreme(largest=True),
    "reduce_min": _extreme(largest=False),
    "reduce_sum": reduction(total, 0),
    "cumsum": cumulative(add),
    "dot_general": dot_general,
}
