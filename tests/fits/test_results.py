"""A fit as it is printed, tabled, plotted and stored."""

import csv
import itertools
import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from decays import BOUNDS, MODELS, START, T, Y, by_scipy, decay, in_numpy, in_order, measured
from helpers import BOX, assert_same, bowl
from matplotlib.figure import Figure

import jaxde
from jaxde import Status, cli

LOCAL = {"algorithm": "local", "x0": START}
STORED = Path(__file__).parents[1] / "promises"


def test_a_printed_fit():
    y = measured(rate=0.3)
    x, covariance = by_scipy(y=y)
    errors = np.diag(covariance) ** 0.5
    text = repr(jaxde.fit(decay, BOUNDS, T, y, **LOCAL))
    assert f"size  = {x[0]:.3f} ± {errors[0]:.3f}" in text and "dof        37" in text
    assert f"size and floor: {covariance[0, 2] / errors[0] / errors[2]:+.3f}" in text


def test_tables_and_files_keep_the_errors(tmp_path):
    result = jaxde.fit(decay, BOUNDS, T, run_ydata=np.stack([Y, measured(1)]), **LOCAL)
    table = result.to_frame()
    assert list(table)[:6] == [*BOUNDS, *(f"stderr.{name}" for name in BOUNDS)]
    np.testing.assert_allclose(table.iloc[:, 3:6] ** 2, result.covariance.diagonal(0, 1, 2))
    result.save(tmp_path / "fit.npz")
    assert_same(jaxde.load(tmp_path / "fit.npz"), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    assert jaxde.load(STORED / "format1" / "result.npz").on_bound is None
    assert jaxde.load(STORED / "0.2.0" / "relay").on_bound is None


@pytest.mark.long
@pytest.mark.parametrize("flags", [[], ["--host"]])
def test_the_command_line_has_the_errors(tmp_path, capsys, flags):
    lines = "import jaxde, numpy", "t = numpy.arange(4.0)", "@jaxde.residuals", "def line(p):"
    (tmp_path / "model.py").write_text("\n".join([*lines, "    return p[0] * t + p[1] - t**2"]))
    table = tmp_path / "fit.csv"
    words = [f"{tmp_path}/model.py:line", "--bounds=-9:9", "--dim=2", "--algorithm=local", *flags]
    assert cli.main(["minimize", *words, "--json", f"--csv={table}"]) == 0
    printed, (row,) = json.loads(capsys.readouterr().out), csv.DictReader(table.read_text().split())
    expected = np.diag(np.polyfit(np.arange(4), np.arange(4) ** 2, 1, cov=True)[1]) ** 0.5
    np.testing.assert_allclose(printed["stderr"], expected, 1e-6)
    assert float(row["stderr.x[1]"]) == printed["stderr"][1] and printed["dof"] == 2


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["auto", "relay", "coshade", "der", "local"])
def test_any_result_names_a_variable_on_its_bound(algorithm):
    result = jaxde.minimize(bowl, [(-2, 2), (1, 3), (4, 4)], algorithm=algorithm)
    assert result.on_bound.tolist() == [False, True, False] and "bound: x[1]." in result.message
    assert result.stderr is result.covariance is result.dof is None


def test_a_checkpoint_knows_each_runs_own_box(tmp_path):
    boxes = np.array([BOX, [(1, 2), (-2, 2)], [(-2, 2), (-2, 0)]] * 4)
    result = jaxde.minimize(bowl, boxes, algorithm="local", checkpoint=tmp_path)
    assert result.on_bound.tolist() == [[False, False], [True, False], [False, True]] * 4
    assert_same(jaxde.load(tmp_path), result)


@pytest.mark.parametrize("cached", [False, True])
def test_a_host_fit_that_is_cut_short_again_and_again_loses_no_evaluation(
    rechecks, tmp_path, cached
):
    calls = itertools.count(1)

    def failing(p, t):
        if next(calls) % 7 == 0:
            raise KeyboardInterrupt
        return in_numpy(p, t)

    data = (
        {"run_xdata": [T, T[:9]], "run_ydata": [Y, Y[:9]]} if cached else {"xdata": T, "ydata": Y}
    )
    whole, stops = jaxde.fit(MODELS["host"], BOUNDS, **data, **LOCAL), 0
    while True:
        try:
            model = jaxde.host(failing, tag="1", cache=cached)
            result = jaxde.fit(model, BOUNDS, **data, **LOCAL, checkpoint=tmp_path)
            break
        except KeyboardInterrupt as stop:
            so_far, stops = stop.result, stops + 1
        assert np.isnan(in_order(so_far.stderr)[so_far.status == Status.STOPPED]).all()
        assert_same(jaxde.load(tmp_path), so_far)
    assert_same(result, whole)
    assert stops > 3 and (cached or next(calls) - 1 - stops - len(rechecks) == whole.nfev)


def test_a_checkpoint_refuses_other_data_and_another_meaning_of_sigma(tmp_path):
    for name, model in MODELS.items():
        options = {"xdata": T, "run_ydata": Y[None], "checkpoint": tmp_path / name} | LOCAL
        jaxde.fit(model, BOUNDS, **options)
        for change in ({"run_ydata": Y[None] + 1}, {"xdata": T + 1}, {"absolute_sigma": True}):
            with pytest.raises(ValueError, match="another job"):
                jaxde.fit(model, BOUNDS, **options | change)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_plot_has_data_curve_and_residuals(model):
    y = np.where(T == T[3], np.nan, Y)
    result = jaxde.fit(model, BOUNDS, T, y, **LOCAL)
    ax = jaxde.analysis.plots.fit(result, model, T, y, Figure().add_subplot())
    (dots, curve), below = ax.get_lines(), ax.figure.axes[1].get_lines()[1]
    np.testing.assert_array_equal(dots.get_xydata(), np.c_[T, y])
    np.testing.assert_allclose(curve.get_ydata(), in_numpy(result.x, curve.get_xdata()))
    np.testing.assert_allclose(below.get_ydata(), y - in_numpy(result.x, T), atol=1e-12)


@pytest.mark.parametrize("layout", ["constrained", "tight", None])
def test_the_plot_stays_in_its_place_with_its_labels(layout):
    figure, model = Figure((4, 3), layout=layout), jaxde.host(in_numpy)
    ax = figure.add_subplot() if layout else figure.add_axes((0.25, 0.25, 0.6, 0.6))
    jaxde.analysis.plots.fit(jaxde.fit(model, BOUNDS, T, Y, **LOCAL), model, T, Y, ax)
    figure.draw_without_rendering()
    above, below = figure.axes
    assert below.get_tightbbox().y0 >= 0 and below.bbox.y1 < above.bbox.y0
    assert below.bbox.intervalx == pytest.approx(above.bbox.intervalx)


def test_calling_residuals_gives_their_sum_of_squares():
    assert jaxde.residuals(lambda x: {"a": x, "b": 1j * x[0]})(jnp.array([1.0, 2.0])) == 6
    assert jaxde.residuals(lambda x: [x[0], 3.0])(np.array([1.0])) == 10
