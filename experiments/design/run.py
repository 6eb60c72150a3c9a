"""Three constrained design problems, with their best known values confirmed by SciPy's SLSQP.

python experiments/design/run.py
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import jaxde


def vessel(x: Any) -> tuple[Any, list[Any]]:
    """The two thicknesses are whole sixteenths of an inch."""
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * length + 4 / 3 * np.pi * radius**3
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]


def spring(x: Any) -> tuple[Any, list[Any]]:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (
        5108 * wire**2
    )
    limits = [1 - coil**3 * turns / (71785 * wire**4), shear - 1, (wire + coil) / 1.5 - 1]
    return (turns + 2) * coil * wire**2, [*limits, 1 - 140.45 * wire / (coil**2 * turns)]


def beam(x: Any) -> tuple[Any, list[Any]]:
    (weld, length, height, width), load, span, young, shear = x, 6000, 14, 30e6, 12e6
    radius = (length**2 / 4 + (weld + height) ** 2 / 4) ** 0.5
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, torsion = load / (2**0.5 * weld * length), load * (span + length / 2) * radius / inertia
    stress = (direct**2 + direct * torsion * length / radius + torsion**2) ** 0.5
    buckling = 4.013 * young * height * width**3 / 6 / span**2
    buckling *= 1 - height / (2 * span) * (young / (4 * shear)) ** 0.5
    bar = 0.04811 * height * width * (span + length)
    return 1.10471 * weld**2 * length + bar, [
        stress / 13600 - 1,
        6 * load * span / (width * height**2) / 30000 - 1,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        1 - buckling / load,
        0.10471 * weld**2 + bar - 5,
        weld - width,
        0.125 - weld,
    ]


# The model, its box, how many leading variables are integers, and the best known value.
PROBLEMS = [
    (vessel, [(1, 99), (1, 99), (10, 200), (10, 200)], 2, 6059.714335),
    (spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0, 0.012665233),
    (beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 0, 1.724852),
]


def by_scipy(model: Any, bounds: Any, integers: int, scale: float) -> float:
    """The best of many local searches, over all thicknesses that could be competitive."""
    rng, best = np.random.default_rng(0), np.inf
    wholes = [(a, b) for a in range(12, 21) for b in range(6, 12)] if integers else [()] * 20
    for whole in wholes:
        found = optimize.minimize(
            lambda y, w=whole: model([*w, *y])[0] / scale,
            rng.uniform(*np.transpose(bounds[integers:])),
            method="SLSQP",
            bounds=bounds[integers:],
            constraints={"type": "ineq", "fun": lambda y, w=whole: -np.array(model([*w, *y])[1])},
            options={"ftol": 1e-14, "maxiter": 1000},
        )
        cost, limits = model([*whole, *found.x])
        best = min(best, cost) if max(limits) < 1e-9 else best
    return best


if __name__ == "__main__":
    lines = ["problem,known,scipy,jaxde,runs_of_100_to_four_digits,mean_nfev"]
    for model, bounds, integers, known in PROBLEMS:
        result = jaxde.minimize(
            lambda x, m=model: m(x)[0],
            bounds,
            constraints=lambda x, m=model: m(x)[1],
            integrality=np.arange(len(bounds)) < integers,
            algorithm="coshade",
            runs=100,
        )
        solved = np.sum((jaxde.analysis.digits(result.fun, known) > 4) & (result.violation == 0))
        values = (
            f"{v:.8g}" for v in (known, by_scipy(model, bounds, integers, known), result.best.fun)
        )
        lines.append(f"{model.__name__},{','.join(values)},{solved},{result.nfev.mean():.0f}")
    Path(__file__).with_name("results.csv").write_text("\n".join([*lines, ""]))
    print(*lines, sep="\n")
