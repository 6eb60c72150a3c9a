"""What holds for every algorithm."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, DISTINCT, assert_same, bowl, step
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde import Status, algorithms

EVERY = [*map(algorithms.get, DISTINCT), algorithms.get("jade", islands=2)]
pytestmark = pytest.mark.parametrize("algorithm", EVERY, ids=lambda algorithm: algorithm.name)


def holed(x, centre, edge, filler, cap):
    """A bowl, cut off at `cap`, with `filler` left of `edge`."""
    return jnp.where(x[0] < edge, filler, jnp.minimum(bowl(x, centre), cap))


def search(algorithm, bounds=BOX, centre=0.5, edge=-np.inf, filler=0.0, cap=np.inf, **options):
    args = (float(centre), float(edge), float(filler), float(cap))
    record = ["population", "population_fun"]
    return jaxde.minimize(
        holed, bounds, args=args, algorithm=algorithm, runs=6, record=record, **options
    )


@pytest.mark.sweep("der")
@pytest.mark.filterwarnings("ignore:bounds fixes both variables")
def test_awkward_objectives_and_boxes(algorithm):
    reach = 0.3 if algorithm.name in ("soma", "zaharie") else 2e-3  # these two may stall
    for filler in (np.nan, np.inf):
        result = search(algorithm, edge=0, filler=filler)
        assert np.median(abs(result.x - 0.5)) < reach and np.isfinite(result.fun).all()
        nowhere = search(algorithm, edge=np.inf, filler=filler, max_evals=500)
        assert (nowhere.status == Status.NO_FINITE_VALUE).all() and (nowhere.nfev <= 500).all()
    assert np.median(abs(search(algorithm, [(-2, -1)] * 2, centre=3).x + 1)) < reach
    assert (search(algorithm, [(-2, 2), (1, 1)]).x[:, 1] == 1).all()
    fixed = search(algorithm, [(0.1, 0.1), (1, 1)])
    assert (fixed.x == [0.1, 1]).all() and (fixed.status == Status.CONVERGED).all()
    assert (search(algorithm, cap=-1, max_evals=500).status == Status.FLAT).all()

    number = st.floats(-1e6, 1e6)

    @given(
        st.lists(number, min_size=6, max_size=6),
        st.sampled_from([np.nan, np.inf, -np.inf]),
        st.integers(72, 2000),
    )
    def a_result_tells_the_truth(numbers, filler, max_evals):
        box, (centre, edge) = np.sort(np.reshape(numbers[:4], (2, 2))), numbers[4:]
        box = np.where(abs(box) < 1e-300, 0, box)
        result = search(algorithm, box, centre, edge, filler, max_evals=max_evals, seed=max_evals)
        members = result.record["population"]
        assert ((box[:, 0] <= result.x) & (result.x <= box[:, 1])).all()
        assert not ((members < box[:, 0]) | (members > box[:, 1])).any()
        values = np.where(result.x[:, 0] < edge, filler, ((result.x - centre) ** 2).sum(1))
        np.testing.assert_allclose(result.fun, values, rtol=0, atol=1e-300)
        assert (result.nfev <= max_evals).all()
        assert not (result.record["population_fun"] < result.fun[:, None]).any()

    a_result_tells_the_truth()


@pytest.mark.sweep("der")
def test_your_own_loop_is_the_same_search(algorithm, x64):
    state, evaluated = algorithm.init(jaxde.run_key(5, 0), BOX, max_evals=300), 0
    first = state
    while state.live.any():
        points, state = algorithm.ask(state)
        evaluated += int(state.live.sum())
        assert (abs(points[state.live]) <= 2).all()
        state = algorithm.tell(state, np.where(state.live, [bowl(p) for p in np.array(points)], -1))
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    result = search(algorithm.alone(), seed=5, max_evals=300, ftol=0)  # the default's is coshade
    assert_same(
        (state.best_x, state.best_fun, evaluated), (result.x[0], result.fun[0], result.nfev[0])
    )
    after = step(algorithm, state, lambda _: -1.0)
    assert_same((after.x, after.fitness, after.nfev), (state.x, state.fitness, state.nfev))
