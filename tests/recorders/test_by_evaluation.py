import jax
import numpy as np
import pytest
from helpers import BOX, bowl

import jaxde
from jaxde.recorders import best_within, first_hits
from jaxde.recorders.by_evaluation import values_at_hits

TARGETS, BUDGETS = np.array([9, 1, 1e-2, 1e-4, 1e-6, -1]), [1, 7, 20, 33, 250, 10**6]
RECORD = [first_hits(TARGETS), values_at_hits(TARGETS), best_within(BUDGETS)]


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{"algorithm": "soma"}, {"algorithm": "der", "restarts": True}])
def test_they_agree_with_a_log_of_the_calls(options):
    log = []

    def fun(x):
        log.append(np.nan if x[0] < -1 or x[1] > 1 else bowl(x))
        return np.nan if x[0] < -1 else bowl(x)

    options = options | {"max_evals": 1500, "constraints": lambda x: x[1] - 1, "record": RECORD}
    record = jaxde.minimize(jaxde.host(fun), BOX, **options).record
    reached = np.array(log) <= TARGETS[:, None]
    hits = np.where(reached.any(1), reached.argmax(1) + 1, 0)
    np.testing.assert_array_equal(record["first_hits"], hits)
    np.testing.assert_array_equal(record["values_at_hits"], np.append(np.nan, log)[hits])
    np.testing.assert_array_equal(record["best_within"], [np.fmin.reduce(log[:n]) for n in BUDGETS])


@pytest.mark.long
@pytest.mark.parametrize("polish", [True, jaxde.Polish(every=2)])
def test_they_see_a_polish_and_change_no_bit(polish):
    options = {"algorithm": "der", "ftol": 1, "polish": polish, "runs": 3}
    result = jaxde.minimize(bowl, BOX, record=RECORD, **options)
    assert result.digest == jaxde.minimize(bowl, BOX, **options).digest
    assert (result.record["first_hits"][:, 4] > 0).all()
    np.testing.assert_array_equal(result.record["best_within"][:, -1], result.fun)


def test_each_run_can_have_its_own_targets():
    targets = np.array([1, 1e-2, 1e-4])
    record = first_hits(targets[:, None])
    result = jaxde.minimize(bowl, BOX, algorithm="der", target=targets, record=record)
    for run, target in enumerate(targets):
        alone = jaxde.minimize(bowl, BOX, algorithm="der", target=target, first_run=run)
        assert (alone.fun, alone.nfev) == (result.fun[run], result.nfev[run])
        assert alone.nfev - 20 < result.record["first_hits"][run, 0] <= alone.nfev
    assert result.best.origin["target"] == 1e-4
    with pytest.raises(ValueError, match="runs has 2, target has 3"):
        jaxde.minimize(bowl, BOX, target=targets, runs=2)
    with pytest.raises(ValueError, match="one row"):
        jaxde.solve(bowl, BOX, jax.random.key(0), record=record)
