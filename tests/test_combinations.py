"""Options drawn at random either keep the three promises, or are refused at once."""

import jax
import numpy as np
import pytest
from helpers import NAMES, assert_same, rows_of

import jaxde


def value(point):
    a, b, c = (x for leaf in jax.tree.leaves(point) for x in leaf.ravel())
    return abs(a - 1.3) + (b - 0.5) ** 2 + (c - b) ** 2


@pytest.mark.parametrize("seed", range(0, len(NAMES), 2))
def test_options_combine(seed, tmp_path):
    rng = np.random.default_rng(seed)
    restarts, polish, constrained, integers, tree, host, record, single, memetic = (
        rng.random(9) < 0.5
    )
    shaped = (
        (lambda a, b, c: {"a": np.array(a), "b": np.array([b, c])})
        if tree
        else lambda *x: np.array(x)
    )
    memetic &= polish
    options = {
        "bounds": jaxde.Box(shaped(-2.0, -2.0, -2.0), shaped(2.0, 2.0, 2.0)),
        "algorithm": NAMES[seed],
        "max_evals": 900,
        "ftol": 0.05,
        "restarts": restarts,
        "polish": jaxde.Polish(every=9) if memetic else polish,
        "constraints": [lambda p: 0.1 - jax.tree.leaves(p)[-1][-1]] * int(constrained),
        "integrality": shaped(True, False, False) if integers else None,
        "record": ["best", "population", "uses"] * int(record),
        "dtype": "float32" if single else "float64",
    }
    fun = jaxde.host(value, tag="1") if host else value
    if host and memetic:
        with pytest.raises(ValueError, match="needs a JAX objective"):
            jaxde.minimize(fun, **options)
        options["polish"] = True
    jaxde.minimize(fun, runs=2, batch_size=2, checkpoint=tmp_path, **options)
    result = jaxde.minimize(fun, runs=5, batch_size=2, checkpoint=tmp_path, **options)
    assert_same(
        jaxde.minimize(fun, first_run=1, runs=4, batch_size=2, **options),
        rows_of(result, slice(1, 5)),
    )
    for run in range(5):
        x = rows_of(result, run).x
        flat = np.hstack(jax.tree.leaves(x))
        assert (
            abs(flat).max() <= 2
            and not (integers and flat[0] % 1)
            and not (constrained and flat[2] < 0.1 - 1e-7)
        )
        assert result.fun[run] == flat.dtype.type(value(jax.tree.map(np.float64, x) if host else x))
    assert result.nfev.max() <= 900 and result.portable != host
