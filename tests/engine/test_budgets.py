"""A larger `max_evals` on a checkpoint."""

import functools
import itertools

import numpy as np
import pytest
from helpers import BOX, NAMES, assert_same, rastrigin, rosenbrock

import jaxde
from jaxde import Status
from jaxde.engine import budgets, lanes
from jaxde.inputs.space.space import Space
from jaxde.options import make_task

RECORD = [jaxde.recorders.best(every=3), "uses", "population", jaxde.recorders.first_hits([1, 0.1])]


def raised(search, folder, *each):
    return [search(max_evals=budget, checkpoint=folder) for budget in each][-1]


@pytest.mark.sweep("soma")
@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "debr18", "record": RECORD, "target": 1e-6},
        {"algorithm": "coshade", "polish": True},
        {"algorithm": "soma", "constraints": lambda x: x[0] - 0.5, "dtype": "float32"},
    ],
    ids=lambda options: options["algorithm"],
)
def test_it_gives_the_bits_of_one_unbroken_call(options, tmp_path, monkeypatch):
    search = functools.partial(jaxde.minimize, rosenbrock, BOX, runs=9, batch_size=3, **options)
    expected, short = search(max_evals=2500), search(max_evals=310, checkpoint=tmp_path / "a")
    assert (short.nfev < expected.nfev).all()
    result = raised(search, tmp_path / "a", 1111, 2500)
    assert_same(result, expected)
    assert result.origin == expected.origin
    assert_same(jaxde.load(tmp_path / "a"), expected)
    monkeypatch.setattr(budgets, "MOST_ENDINGS", 2)
    assert_same(raised(search, tmp_path / "b", 310, 2500), expected)
    with pytest.raises(ValueError, match=r"max_evals \(2500 there, 1111 here\)"):
        raised(search, tmp_path / "a", 1111)


@pytest.mark.sweep("der")
@pytest.mark.parametrize("algorithm", ["der", "lshade", "auto"])
def test_no_evaluation_is_repeated(algorithm, tmp_path, rechecks):
    calls = []
    fun = jaxde.host(lambda x: calls.append(1) or rosenbrock(x), tag="1")
    search = functools.partial(jaxde.minimize, fun, BOX, runs=2, algorithm=algorithm)
    short, long = raised(search, tmp_path, 200), raised(search, tmp_path, 700)
    assert len(rechecks) == 2 and len(calls) - 2 == long.nfev.sum()
    assert (long.nfev > short.nfev).all()
    assert (long.fun <= short.fun).all() and (short.status == Status.BUDGET).all()


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "jso", "record": "best", "ftol": 0},
        {"algorithm": "der", "restarts": True, "ftol": 0.1, "polish": True},
        {"algorithm": "auto", "record": "nfev"},
    ],
    ids=lambda options: options["algorithm"],
)
def test_where_the_budget_shapes_the_search_the_origin_redoes_it(options, tmp_path, monkeypatch):
    search = functools.partial(jaxde.minimize, rastrigin, BOX, runs=5, batch_size=2, **options)
    expected = raised(search, tmp_path / "a", 200, 300, 700)
    assert expected.origin["budgets"] == [200, 300, 700] and 300 < expected.nfev.max() <= 700

    # Neither stops, nor runs that come later, nor a lack of endings may change it.
    monkeypatch.setattr(budgets, "MOST_ENDINGS", 2)
    monkeypatch.setattr(lanes, "BLOCK_SECONDS", 0)
    monkeypatch.setattr("jaxde.engine.supervisor._FREE_SECONDS", np.inf)
    ticks = itertools.count(1)
    search = functools.partial(search, callback=lambda _: next(ticks) % 60 == 0)
    search(max_evals=200, checkpoint=tmp_path / "b", runs=2)
    result = raised(search, tmp_path / "b", 300, 700)
    while (result.status == Status.STOPPED).any():
        assert_same(jaxde.load(tmp_path / "b"), result)
        result = raised(search, tmp_path / "b", 700)
    assert_same(result, expected)


@pytest.mark.long
def test_a_confirmed_answer_stays_as_it_is(tmp_path):
    search = functools.partial(jaxde.minimize, rosenbrock, BOX, runs=2, batch_size=2)
    first = raised(search, tmp_path, 20_000)
    assert first.success.all() and raised(search, tmp_path, 30_000).digest == first.digest


def test_which_algorithms_read_the_budget():
    def reads(name):
        space, algorithm = Space.of(BOX, "float32"), jaxde.algorithms.get(name)
        options = {"constrained": False, "algorithm": algorithm, "max_evals": 1000}
        x0 = np.zeros((0, 2), np.float32)
        return budgets.reads_budget(make_task(None, space, x0, **options))

    assert set(filter(reads, NAMES)) == {"lshade", "jso", "lsrtde"}
