"""Polynomials for functions that have no useful Taylor series, derived in decimal arithmetic.

Python's `decimal` is correctly rounded software, so every machine derives the same coefficients.
"""

import decimal
from collections.abc import Callable
from decimal import Decimal

from jaxde.numerics.forms.series import roots_of_unity


def interpolate(fun: Callable[[Decimal], Decimal], low: str, high: str, terms: int) -> list[float]:
    """The polynomial that equals `fun` at Chebyshev's nodes of [low, high]: nearly minimax.

    `fun` is called with 60 digits of precision. The coefficients go from the constant term up.
    """
    with decimal.localcontext(decimal.Context(prec=60, rounding=decimal.ROUND_HALF_EVEN)):
        centre, radius = (Decimal(high) + Decimal(low)) / 2, (Decimal(high) - Decimal(low)) / 2
        cosines = roots_of_unity(4 * terms).real[1 : 2 * terms : 2]
        nodes = [centre + radius * Decimal(float(cosine)) for cosine in cosines]
        differences = list(map(fun, nodes))
        for order in range(1, terms):
            for k in range(terms - 1, order - 1, -1):
                step = nodes[k] - nodes[k - order]
                differences[k] = (differences[k] - differences[k - 1]) / step
        found = [differences[-1]]
        for node, difference in zip(nodes[-2::-1], differences[-2::-1], strict=True):
            pairs = zip([difference, *found], [*found, Decimal(0)], strict=True)
            found = [lower - node * own for lower, own in pairs]
        return list(map(float, found))
