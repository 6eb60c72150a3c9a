"""The number of correct digits, λ (Tvrdík 2007, eq. 7 and 8)."""

from typing import Any

import numpy as np

MOST_DIGITS = 11
RELIABLE_DIGITS = 4  # a run counts toward R if λf exceeds this


def digits(found: Any, true: Any, *, lost_at_zero: float = 0) -> np.ndarray:
    """The log relative error, from 0 to 11; the log absolute error where the truth is 0.

    `lost_at_zero` is taken off the latter, unless it is 0 or 11.
    """
    found, true = np.asarray(found, float), np.asarray(true, float)
    with np.errstate(all="ignore"):
        error = abs(found - true) / np.where(true == 0, 1, abs(true))
        between = np.maximum(-np.log10(error) - lost_at_zero * (true == 0), 0)
    return np.where(error < 10.0**-MOST_DIGITS, MOST_DIGITS, np.where(error < 1, between, 0))
