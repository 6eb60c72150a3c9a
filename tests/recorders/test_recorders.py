import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl, rastrigin, step
from matplotlib.figure import Figure
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

import jaxde
from jaxde import analysis, recorders

EVERYTHING = list(recorders.built_in._BY_NAME)


@pytest.mark.long
@pytest.mark.parametrize("name", ["debr18", "coshade", "lshade"])
def test_recording_changes_nothing_and_each_record_has_a_plot(name):
    options = {"algorithm": name, "runs": 3, "max_evals": 1500}
    result = jaxde.minimize(rastrigin, BOX, record=EVERYTHING, **options)
    assert result.digest == jaxde.minimize(rastrigin, BOX, **options).digest
    trials = result.nfev - result.episodes * result.origin["population"]
    for record in ("uses", "moves"):
        assert list(result.record[record].reshape(3, -1).sum(1)) == list(trials)
    for record in EVERYTHING:
        ax = getattr(analysis.plots, record)(result, Figure().add_subplot())
        assert ax.has_data() and ax.get_ylabel() + ax.get_yticklabels()[0].get_text()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "index", "labels"),
    [
        ("jade", (), ["F", "CR"]),
        ("coshade", (slice(1, 3), 1), ["CR [1]", "CR [2]"]),
        ("zaharie", (slice(None), 0), ["F [0]", "p [0]", "λ [0]"]),
        ("der9", 0, ["rand/1/bin F=0.5 CR=0"]),
    ],
)
def test_the_lines_of_parameters_are_labelled(name, index, labels):
    result = jaxde.minimize(rastrigin, BOX, algorithm=name, max_evals=200, record="parameters")
    ax = analysis.plots.parameters(result, Figure().add_subplot(), index)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels


def test_records_equal_what_your_own_loop_shows(x64):
    algorithm = jaxde.algorithms.debr18()
    state = step(algorithm, algorithm.init(jaxde.run_key(0, 0), BOX), bowl)
    record = jaxde.minimize(bowl, BOX, algorithm=algorithm, max_evals=220, record=EVERYTHING).record
    for generation in range(1, 11):
        trial, asked = algorithm.ask(state)
        state = step(algorithm, state, bowl)
        gain, choice = (
            np.array(asked.fitness.value - state.fitness.value),
            np.array(asked.memory.choice),
        )
        large = np.linalg.norm(trial - asked.x, axis=1) > 0.2 * np.hypot(4, 4)
        expected = {
            "best": state.fitness.value.min(),
            "spread": np.ptp(state.fitness.value),
            "nfev": 20 + 20 * generation,
            "uses": np.bincount(choice, minlength=18),
            "successes": np.bincount(choice[gain > 0], minlength=18),
            "variance": np.var(state.x, 0).mean(),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(record[name][generation], value, err_msg=name)
        assert record["moves"][generation, 2:, 0].sum() == np.sum(large & (gain > 0))
        assert record["improvement"][generation, 2:, 0].sum() == pytest.approx(gain[large].sum())
    np.testing.assert_array_equal(record["population"], state.x)


def test_thinning_and_your_own_recorder():
    def measures(name, **slots):
        return [
            jaxde.Recorder(f"{name} worst", lambda g: g.state.fitness.value.max(), **slots),
            jaxde.Recorder(f"{name} wins", lambda g: g.selection.improved.sum(), "sum", **slots),
        ]

    record = [*measures("all"), *measures("thin", every=7), *measures("at", at=[10, 110, 10**6])]
    result = jaxde.minimize(bowl, BOX, algorithm="der", max_evals=20 * 141, record=record)
    worst, wins = result.record["all worst"], result.record["all wins"]
    assert result.nit < 100 and (worst[result.nit :] == worst[-1]).all()
    np.testing.assert_array_equal(result.record["thin worst"], worst[::7])
    np.testing.assert_array_equal(result.record["thin wins"][1:], wins[1:].reshape(-1, 7).sum(1))
    np.testing.assert_array_equal(result.record["at worst"], [np.nan, worst[4], worst[-1]])
    np.testing.assert_array_equal(result.record["at wins"], [0, wins[:5].sum(), wins[5:].sum()])


@pytest.mark.parametrize("F, fake_small", [(0.1, 0), (1.0, 1)])
def test_move_classes_on_two_distant_clusters(F, fake_small):
    names = np.array(analysis.MOVE_CLASSES)[
        analysis.classify(jnp.array([0.1, 0.2, 0.3, 0.3]), jnp.array([0.1, 0.3, 0.3, 0.2]))
    ]
    assert list(names) == ["real_small", "fake_small", "real_large", "fake_large"]
    x0, algorithm = np.repeat([[0.25], [0.75]], 500, 0), jaxde.algorithms.de(F=F, population=1000)
    moves = jaxde.minimize(
        bowl, [(-0.5, 1.5)], x0=x0, algorithm=algorithm, max_evals=2000, ftol=0, record="moves"
    )
    # Half the vectors span the gap, and half the bases lie across it.
    expected = [250, 125, 375, 250] if fake_small else [500, 0, 0, 500]
    assert moves.record["moves"][1].sum(1) == pytest.approx(expected, abs=50)


def test_clusters_against_scipy(x64):
    rng = np.random.default_rng(0)
    chain = rng.permutation(np.arange(30.0))[:, None] * [1, 0]
    blobs = [
        rng.normal(size=(30, 2)) * 0.1 + 3 * rng.integers(k, size=(30, 2)) for k in (1, 2, 3, 4)
    ]
    counts = set()
    for x in (chain, *blobs):
        for F, size in ((0.15, 30), (0.5, 30), (0.3, 23)):
            near = squareform(pdist(x[:size]) < F * np.median(pdist(x[:size])))
            counts.add(expected := connected_components(near)[0])
            assert analysis.count_clusters(jnp.array(x), F, jnp.arange(30) < size) == expected
    assert 1 in counts and len(counts) > 4 and analysis.count_clusters(jnp.zeros((30, 2)), 0.5) == 1
