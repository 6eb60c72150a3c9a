"""Options drawn at random either keep the three promises, or are refused at once."""

import collections
import functools
import itertools

import helpers
import jax
import numpy as np
import pytest
from helpers import assert_same

import jaxde

NAMES = ["auto", *helpers.NAMES]
FLAGS = (
    "restarts polish memetic constrained integers tree host record single"
    " named by_run kept cache watched timed raised"
)
Drawn = collections.namedtuple("Drawn", FLAGS)


def draw(seed):
    return Drawn(*(np.random.default_rng(seed).random(len(Drawn._fields)) < 0.5).tolist())


def flat(point):
    return np.hstack(jax.tree.leaves(point))


def value(point):
    a, b, c = (x for leaf in jax.tree.leaves(point) for x in leaf.ravel())
    return abs(a - 1.3) + (b - 0.5) * (b - 0.5) + (c - b) * (c - b)  # NumPy's ** can be 1 ulp off


def shaped(on, *x):
    return {"a": np.array(x[0]), "b": np.array(x[1:])} if on.tree else np.array(x)


def region(on, runs):
    """The options that say where these runs search, and the upper end of each one's box."""
    low, high, ends = shaped(on, -2.0, -2.0, -2.0), shaped(on, 2.0, 2.0, 2.0), [2] * len(runs)
    options = {"bounds": jaxde.Box(low, high), "first_run": runs[0], "runs": len(runs)}
    if on.tree and on.named:
        options["bounds"] = {name: (low[name], high[name]) for name in low}
    if on.by_run:
        starts = [shaped(on, 1.0, run / 4, 1.0) for run in runs]
        options["run_x0"] = jax.tree.map(lambda *each: np.stack(each), *starts)
    if on.by_run and not on.tree:
        ends = [1 + run / 4 for run in runs]
        options["bounds"] = [[(-2, end)] * 3 for end in ends]
    return options, ends


def test_each_pair_of_options_is_drawn():
    drawn = np.array([draw(seed) for seed in range(len(NAMES))], int)
    assert (drawn.T @ drawn).all()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(len(NAMES)), ids=NAMES.__getitem__)
def test_options_combine(seed, tmp_path):
    on = draw(seed)

    def simulator(point):
        assert not (on.constrained and on.kept and flat(point)[2] < 0.1)
        return value(point)

    limit = jaxde.Constraint(lambda p: 0.1 - jax.tree.leaves(p)[-1][-1], keep_feasible=on.kept)
    search = functools.partial(
        jaxde.minimize,
        jaxde.host(simulator, tag="1", cache=on.cache) if on.host else value,
        algorithm=NAMES[seed],
        max_evals=900,
        ftol=0.05,
        restarts=on.restarts,
        polish=on.polish and (jaxde.Polish(every=9) if on.memetic else True),
        constraints=[limit] * on.constrained,
        integrality=shaped(on, True, False, False) if on.integers else None,
        record=["best", "population", "uses"] * on.record,
        dtype="float32" if on.single else "float64",
        batch_size=2,
    )
    (two, _), (five, ends), (four, _) = (region(on, r) for r in (range(2), range(5), range(1, 5)))
    if on.host and on.polish and on.memetic:
        with pytest.raises(ValueError, match="needs a JAX objective"):
            search(**two)
        search = functools.partial(search, polish=True)

    calls, first_budget = itertools.count(), 500 if on.raised else 900
    stored = functools.partial(search, checkpoint=tmp_path / "job")
    stored(**two, max_evals=first_budget, callback=(lambda _: next(calls)) if on.watched else None)
    if on.timed:
        assert (stored(**five, max_seconds=0).status[2:] == jaxde.Status.STOPPED).all()
    result = stored(**five, callback=(lambda _: None) if on.watched else None)
    assert_same(jaxde.load(tmp_path / "job"), result)

    budgets = result.origin.get("budgets", [900])
    folder = tmp_path / "again" if len(budgets) > 1 else None
    assert_same([search(**four, max_evals=n, checkpoint=folder) for n in budgets][-1], result[1:])
    for run, end in zip(result, ends, strict=True):
        x = flat(run.x)
        assert -2 <= x.min() <= x.max() <= end and not (on.integers and x[0] % 1)
        assert not (on.constrained and x[2] < 0.1 - 1e-7)
        assert run.fun == x.dtype.type(value(np.float64(x) if on.host else x))
    assert result.nfev.max() <= 900 and result.portable != on.host
    assert jaxde.Status.STOPPED not in result.status
