"""Named variables, a box and a start for each run, and the runs as rows."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, assert_same, bowl
from scipy.optimize import LinearConstraint

import jaxde

BOXES = np.array([[[-2, 2], [-1, 3]], [[1, 4.5], [0.25, 0.25]], [[-9, -3], [0, 1]]])
STARTS = np.array([[1, 1], [2, 0.25], [-4, 0]])
NAMED = {"n": (1, 3), "K": (0, 5), "W": (np.zeros((2, 3)), 1)}


def hill(p):
    return (p["K"] - 2) ** 2 + (p["n"] - 2.3) ** 2 + bowl(p["W"])


@pytest.fixture(scope="module")
def fits():
    sweep = jaxde.algorithms.de(F=np.linspace(0.5, 0.9, 5))
    options = {"algorithm": sweep, "integrality": ["n"], "max_evals": 4000, "first_run": 10}
    return jaxde.minimize(hill, NAMED, **options)


@pytest.mark.long
@pytest.mark.parametrize("algorithm, fun", [("auto", bowl), ("coshade", jaxde.host(bowl, tag="1"))])
def test_a_run_with_its_own_box_and_start_is_that_run_alone(algorithm, fun, tmp_path):
    options = {"algorithm": algorithm, "integrality": [True, False], "max_evals": 600}
    options |= {"batch_size": 1}
    result = jaxde.minimize(fun, BOXES.tolist(), run_x0=STARTS, checkpoint=tmp_path, **options)
    for run, (box, start) in enumerate(zip(BOXES, STARTS, strict=True)):
        alone = jaxde.minimize(fun, box, x0=start, first_run=run, **options)
        assert_same(result[run], alone)
        assert result[run].origin == alone.origin
    np.testing.assert_allclose(result.x[1:], [[1, 0.25], [-3, 0.5]], atol=1e-3)
    with pytest.raises(ValueError, match="bounds or start of run 0"):
        jaxde.minimize(fun, BOXES * 1.0 + [0, 1], run_x0=STARTS, checkpoint=tmp_path, **options)


@pytest.mark.quick
@pytest.mark.parametrize(
    "bounds, options, words",
    [
        (BOXES, {"runs": 4}, "runs has 4, bounds has 3"),
        (BOXES, {"x0": [1, 1]}, "x0 is outside the bounds in run 1: variable 1"),
        (BOXES, {"run_x0": STARTS[::-1]}, "run_x0 is outside the bounds in run 0"),
        (BOXES[..., ::-1], {}, r"bounds\[0, 0\] has its low above"),
        (np.zeros((3, 2, 3)), {}, r"shape \(runs, D, 2\)"),
        (BOX, {"run_x0": [0, 0]}, "one point for each run"),
        (BOX, {"run_x0": STARTS, "x0": [0, 0]}, "not both"),
        ({"K": (5, 0)}, {}, r"bounds\['K'\] has its low above"),
        ({"K": "5"}, {}, r"bounds\['K'\] must be a \(low, high\) pair"),
        ({"K": (0, None)}, {}, r"bounds\['K'\] must be"),
        ({"w": ([0, 0], [1, 1])}, {}, "lows and highs or two pairs"),
        ({}, {}, "empty"),
        (NAMED, {"integrality": ["m"]}, "names 'm'"),
        (NAMED, {"integrality": [True, False, False]}, "must name the integers"),
        ({"K": (0, 5)}, {"x0": {"K": 7}}, r"variable \['K'\] is 7"),
        (NAMED, {"constraints": LinearConstraint(np.ones(7), 0, 1)}, "8"),
    ],
)
def test_bad_input_is_named(bounds, options, words):
    with pytest.raises(ValueError, match=words):
        jaxde.minimize(lambda x: sum(map(jnp.sum, jax.tree.leaves(x))), bounds, **options)


@pytest.mark.parametrize(
    "given", [(0, [1, 2, 3]), ([0, 0, 0], [1, 2, 3]), [(0, 1), (0, 2), (0, 3)]]
)
def test_a_named_vector_has_lows_and_highs_or_pairs(given):
    result = jaxde.minimize(lambda p: -p["w"].sum(), {"w": given}, algorithm="der")
    np.testing.assert_allclose(result.x["w"], [1, 2, 3], atol=1e-5)


def test_named_bounds_are_a_box_of_dicts():
    box = jaxde.Box({"K": 0, "n": 1, "W": np.zeros((2, 3))}, {"K": 5, "n": 3, "W": 1})
    starts = {"K": [1, 2], "n": [3, 2.3], "W": np.full((2, 2, 3), 0.5)}
    options = {"algorithm": "der", "max_evals": 100, "run_x0": starts}
    result = jaxde.minimize(hill, NAMED, **options)
    assert_same(result, jaxde.minimize(hill, box, **options))
    assert result.fun[1] == 0 and type(result.x) is dict


def test_runs_are_rows(fits):
    assert len(fits) == 5 and fits and fits[0] and fits[:0] and "no runs" in str(fits[:0])
    assert [run.fun for run in fits] == list(fits.fun) and fits[-1].x["W"].shape == (2, 3)
    some = fits[np.array([True, False, False, True, True])]
    assert_same(some, fits[[0, 3, 4]])
    assert some.origin["run_numbers"] == [10, 13, 14] and some[1].origin == fits[3].origin
    assert some[1:].origin == fits[3:].origin and some[1].origin["first_run"] == 13
    assert np.array([fits, fits]).shape == (2,)
    for which, error in ((5, IndexError), ([True], IndexError), ("K", TypeError), (0.5, TypeError)):
        with pytest.raises(error):
            fits[which]
    with pytest.raises(TypeError, match="one run"):
        len(fits[0])


def test_a_mask_from_the_table_is_matched_by_run_number(fits):
    table = fits.to_frame().loc[[13, 10, 14, 12, 11]]
    assert_same(fits[table.fun == fits.fun[3]], fits[[3]])
    assert_same(fits[(table.fun != fits.fun[3]).iloc[:3]], fits[[0, 4]])
    assert_same(fits[(table.fun == fits.fun[3]).reset_index(drop=True)], fits[[0]])
    with pytest.raises(IndexError, match="run 10"):
        fits[1:][table.success]


def test_a_loop_over_chosen_runs_reads_their_numbers_once(fits, monkeypatch):
    lengths, decode = [], json.JSONDecoder.decode
    monkeypatch.setattr(
        json.JSONDecoder, "decode", lambda _, text: lengths.append(len(text)) or decode(_, text)
    )
    some = fits[[0, 3, 4] * 100]
    assert [run.origin["first_run"] for run in some] == [10, 13, 14] * 100
    assert lengths.count(len(some.origin_json)) == 1


def test_a_frame_has_a_column_for_each_variable(fits):
    frame = fits[1::2].to_frame()
    assert list(frame)[:4] == ["n", "K", "W[0,0]", "W[0,1]"] and list(frame.index) == [11, 13]
    assert list(frame["W[1,2]"]) == list(fits.x["W"][1::2, 1, 2]) and set(frame["n"]) == {2}
    assert list(frame["status"]) == [jaxde.Status(code).name for code in fits.status[1::2]]
    clash = jaxde.minimize(lambda p: p["fun"], {"fun": (1, 2)}, algorithm="der", max_evals=20)
    assert list(clash.to_frame())[:2] == ["x.fun", "fun"]


def test_names_and_matrices_print_in_columns(fits):
    lines = str(fits[0]).splitlines()[2:6]
    assert lines[0] == "  x          n = 2" and lines[1].startswith(" " * 13 + "K = ")
    assert lines[2].startswith(" " * 13 + "W = [[") and lines[3].startswith(" " * 18 + "[")
