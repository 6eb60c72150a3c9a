"""Three small problems, each in several forms that differ as an edit of the formula would."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

DOSE = np.repeat([0.1, 0.2, 0.5, 1, 1.5, 2, 3, 5, 8, 15], 3)
RESPONSE = np.ravel(
    [
        [0.9, -1.1, 0.2, -0.1, -0.1, 0.0, -0.2, 0.6, 0.3, 3.9, 2.5, 2.2, 4.0, 3.8, 3.6],
        [5.3, 5.7, 5.4, 7.8, 7.3, 7.4, 9.5, 9.1, 8.6, 9.4, 9.8, 10.4, 9.7, 9.7, 10.3],
    ]
)
FIT_BOX = {"top": (0, 30), "K": (0.01, 20), "n": (0.2, 6)}


class Problem(NamedTuple):
    fun: Callable[..., Any]
    bounds: Any
    args: tuple[Any, ...] = ()
    constraints: tuple[Callable[..., Any], ...] = ()


def curve(xp: Any, form: int) -> Callable[..., Any]:
    """The tutorial's model is form 0."""

    def model(p: Any, dose: Any) -> Any:
        if form == 0:
            return p["top"] / (1 + (p["K"] / dose) ** p["n"])
        if form == 1:
            return p["top"] * (1 - xp.exp(-((dose / p["K"]) ** p["n"])))
        return p["top"] * xp.tanh((dose / p["K"]) ** p["n"])

    return model


def fit(xp: Any, form: int) -> Problem:
    model = curve(xp, form)

    def misfit(p: Any, dose: Any, response: Any) -> Any:
        return xp.sum((model(p, dose) - response) ** 2)

    return Problem(misfit, FIT_BOX, (DOSE, RESPONSE))


def by_residuals(xp: Any, form: int) -> Problem:
    """The same for `jaxde.fit`, which takes the model itself."""
    return fit(xp, form)._replace(fun=curve(xp, form))


def fit_for_scipy(x: np.ndarray) -> float:
    return np.sum((x[0] / (1 + (x[1] / DOSE) ** x[2]) - RESPONSE) ** 2)


def rastrigin(xp: Any, form: int) -> Problem:
    def fun(x: Any) -> Any:
        z = x - 0.25 * form if form else x
        return 10 * len(x) + xp.sum(z**2 - 10 * xp.cos(2 * np.pi * z))

    return Problem(fun, [(-5.12, 5.12)] * 10)


def spring(xp: Any, form: int) -> Problem:
    """The design of a tension spring, after Arora (1989)."""

    def weight(x: Any) -> Any:
        return (x[2] + 2 + form) * x[1] * x[0] ** 2 + (form * x[0] ** 3 if form else 0)

    def limits(x: Any) -> Any:
        d, coil, turns = x
        deflection = 1 - coil**3 * turns / (71785 * d**4)
        shear = (4 * coil**2 - d * coil) / (12566 * (coil * d**3 - d**4)) + 1 / (5108 * d**2) - 1
        surge = 1 - 140.45 * d / (coil**2 * turns)
        return xp.stack([deflection, shear, surge, (d + coil) / 1.5 - 1])

    return Problem(weight, [(0.05, 2), (0.25, 1.3), (2, 15)], constraints=(limits,))


def scalar_terms(xp: Any, terms: int) -> Problem:
    """Problem 25 of Hock and Schittkowski (1981), which has 99 terms."""

    def fun(x: Any) -> Any:
        total = 0.0
        for i in range(1, terms + 1):
            u = 25 + (-50 * np.log(0.01 * i)) ** (2 / 3)
            total += (-0.01 * i + xp.exp(-((u - x[1]) ** x[2]) / x[0])) ** 2
        return total

    return Problem(fun, [(0.1, 100), (0, 25.6), (0, 5)])


PROBLEMS = {"fit": fit, "rastrigin": rastrigin, "spring": spring}
