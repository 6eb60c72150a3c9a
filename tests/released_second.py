"""Programs as they were written for 0.2.0. tests/promises/0.2.0 holds what they stored.

Do not edit the functions here: their code is part of what was stored.
"""

import numpy as np
from helpers import BOX, bowl, rastrigin

import jaxde

BOXES = np.array([[[-2, 2], [-1, 2 + run]] for run in range(4)])


def simulator(p):
    return (p["rate"] - 0.7) ** 2 + (p["n"] - 2.2) ** 2


# The first was stopped under the first budget, and the others on their way to the second.
JOBS = {
    "debr18": {"fun": rastrigin, "bounds": BOXES, "algorithm": "debr18"},
    "relay": {"fun": rastrigin, "bounds": BOXES, "algorithm": "relay"},
    "cmaes": {"fun": bowl, "bounds": BOXES, "algorithm": "cmaes", "record": "best"},
    "host": {
        "fun": jaxde.host(simulator, tag="1", cache=True),
        "bounds": {"rate": (0, 2), "n": (1, 5)},
        "integrality": ["n"],
        "constraints": jaxde.Constraint(
            jaxde.host(lambda p: p["rate"], tag="1"), high=0.6, keep_feasible=True
        ),
        "algorithm": "der",
    },
}
BUDGETS = 200, 1500


def search(name, **more):
    return jaxde.minimize(**JOBS[name] | {"runs": 4, "batch_size": 2} | more)


def with_the_default(**more):
    """Stopped half way. The default then was `relay`, which uses up an equality's tolerance."""
    equality = jaxde.Constraint(jaxde.host(sum, tag="1"), 0.3, 0.3)
    return jaxde.minimize(jaxde.host(bowl, tag="1"), BOX, constraints=equality, runs=2, **more)


def study_of_the_default():
    return jaxde.study.design("auto", "beale", runs=2, max_evals=100)
