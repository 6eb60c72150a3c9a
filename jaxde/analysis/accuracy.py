"""The number of correct digits, λ (Tvrdík 2007, eq. 7 and 8)."""

import numpy as np
from numpy.typing import ArrayLike

MOST_DIGITS = 11
RELIABLE_DIGITS = 4  # a run counts toward R if λf exceeds this


def digits(found: ArrayLike, true: ArrayLike, *, lost_at_zero: float = 0) -> np.ndarray:
    """The number of correct digits of each element of `found`, from 0 to 11 (Tvrdík 2007).

        λ = -log10(|found - true| / |true|),  or -log10(|found|) where the true value is 0

    An error of 1 or more, or NaN, gives 0. An error below 1e-11 gives 11.

    Args:
        found: the computed values.
        true: the true values, which are broadcast against `found`.
        lost_at_zero: digits to subtract where the true value is 0. A λ of 0 or 11 is left as it is.
            Tvrdík's published tables are matched with 1.

    Example:
        >>> jaxde.analysis.digits([100.1, 1e-6, 7.0], [100, 0, 7]).round(1).tolist()
        [3.0, 6.0, 11.0]
    """
    found, true = np.asarray(found, float), np.asarray(true, float)
    with np.errstate(all="ignore"):
        error = abs(found - true) / np.where(true == 0, 1, abs(true))
        between = np.maximum(-np.log10(error) - lost_at_zero * (true == 0), 0)
    return np.where(error < 10.0**-MOST_DIGITS, MOST_DIGITS, np.where(error < 1, between, 0))
