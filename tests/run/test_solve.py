import hashlib
import re
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, NAMES, assert_same, bowl, rastrigin, rows_of

import jaxde
from jaxde import Status, files
from jaxde.verification.cases import _decay, _rugged


@pytest.mark.sweep("f64")
@pytest.mark.optimised
def test_solve_equals_the_runs_of_minimize(dtype):
    options = {"algorithm": "debr18", "record": "best", "max_evals": 3000}
    many = jaxde.minimize(rastrigin, BOX, runs=5, seed=9, dtype=dtype, **options)
    keys = jax.vmap(lambda i: jaxde.run_key(9, i))(jnp.arange(5))
    mapped = jax.jit(jax.vmap(lambda key: jaxde.solve(rastrigin, BOX, key, **options)))(keys)
    assert_same(mapped, many)
    assert mapped.digest == many.digest and len(set(many.nfev)) > 1


@pytest.mark.long
def test_vmap_over_boxes_and_args(x64):
    def solve(high, centre):
        box, key = [(-2, high)] * 2, jaxde.run_key(0, 0)
        return jaxde.solve(bowl, box, key, args=(centre,), algorithm="der", ftol=1e-14).x[0]

    found = jax.vmap(solve)(jnp.array([0.0, 2.0]), jnp.array([1.0, -1.0]))
    assert np.array(found) == pytest.approx([0, -1], abs=1e-5)


@pytest.mark.long
def test_a_finished_run_no_longer_changes():
    """Run 0 stops early, and keeps its lane while run 1 goes on."""
    options = {"algorithm": "debr18", "record": ["population", "nfev"], "max_evals": 4000}

    def scaled(x, factor):
        return factor * bowl(x)

    both = jaxde.minimize(scaled, BOX, run_args=([1e-6, 1e20],), batch_size=2, **options)
    alone = jaxde.minimize(scaled, BOX, args=(1e-6,), **options)
    assert both.nit[1] > 5 * both.nit[0]
    assert_same(rows_of(both, 0), alone)


def test_statuses_success_and_messages():
    def search(**options):
        return jaxde.minimize(bowl, BOX, algorithm="der", **options)

    cases = [
        (search(), Status.CONVERGED, True, "converged"),
        (search(target=0.01), Status.TARGET, True, "target"),
        (search(target=-1), Status.CONVERGED, False, "restarts=True"),
        (search(max_evals=119), Status.BUDGET, False, "raise max_evals"),
        (search(ftol=0, max_evals=9000), Status.BUDGET, False, "raise max_evals"),
    ]
    for result, status, success, words in cases:
        assert (result.status, result.success) == (status, success) and words in result.message
    assert (cases[3][0].nfev, cases[3][0].nit, cases[4][0].nfev) == (100, 4, 9000)
    assert search(ftol=0.1).nfev < cases[0][0].nfev


def test_one_bad_run_leaves_the_others_untouched():
    good, mixed = (
        jaxde.minimize(bowl, BOX, run_args=(c,), algorithm="der")
        for c in ([0.5, 0.5, 1], [0.5, np.nan, 1])
    )
    assert mixed.status[1] == Status.NO_FINITE_VALUE and "1 of 3 runs found no finite" in str(mixed)
    assert_same(rows_of(good, [0, 2]), rows_of(mixed, [0, 2]))
    assert mixed.best.fun == np.nanmin(mixed.fun)


def test_origin_redoes_the_best_run_and_the_digest_is_as_documented():
    result = jaxde.minimize(bowl, BOX, runs=3, seed=8, first_run=40, algorithm="DER")
    origin = result.best.origin
    options = {key: origin[key] for key in ("seed", "first_run", "max_evals", "dtype")}
    assert (
        jaxde.minimize(bowl, BOX, algorithm=origin["algorithm"]["name"], **options).digest
        == result.best.digest
    )
    fields = (result.x, result.fun, result.nfev, result.status.astype(np.int64))
    assert result.digest == hashlib.sha256(b"".join(a.tobytes() for a in fields)).hexdigest()


class Pair(typing.NamedTuple):
    left: typing.Any
    extra: typing.Any  # not in alphabetical order


@pytest.mark.long
def test_pytree_variables_and_a_saved_result(tmp_path):
    low = {"w": np.full((2, 2), -2.0), "more": (-2.0, Pair(0, np.zeros(1)))}
    box = jaxde.Box(low, jax.tree.map(lambda a: a + 4, low))
    result = jaxde.minimize(
        lambda p: sum(map(bowl, jax.tree.leaves(p))), box, runs=2, x0=low, record="best"
    )
    assert result.x["w"].shape == (2, 2, 2) and result.x["more"][1].left == pytest.approx(
        0.5, abs=1e-4
    )
    for saved in (result, result.best):
        saved.save(path := tmp_path / "résult $.bin")
        loaded = jaxde.load(path)
        assert_same(loaded, saved)
        assert (loaded.digest, loaded.origin, loaded.portable) == (saved.digest, saved.origin, True)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        jaxde.load(path)
    files.write_archive(path, {"kind": "result", "format": 2}, {})
    with pytest.raises(ValueError, match="format 2.*upgrade"):
        jaxde.load(path)


@pytest.mark.long
def test_restarts_grow_the_population_and_find_what_one_episode_misses(x64):
    box, key = [(-5.12, 5.12)] * 3, jaxde.run_key(0, 3)
    options = {"algorithm": jaxde.algorithms.de("best/1", 0.6, 0.9, population=8), "target": 1e-6}
    once = jaxde.minimize(rastrigin, box, runs=20, **options)
    record = ["population", jaxde.recorders.best(every=10)]
    again = jaxde.minimize(rastrigin, box, runs=20, restarts=True, record=record, **options)
    assert (
        once.success.mean() < 0.3 and again.success.mean() > 0.8 and (again.fun <= once.fun).all()
    )
    sizes = np.isfinite(again.record["population"][..., 0]).sum(1)
    assert (sizes == 8 * 2 ** np.minimum(again.episodes - 1, 4))[again.nfev < 50_000].all()
    assert (np.diff(again.record["best"]) <= 0).all() and (
        again.record["best"][:, -1] == again.fun
    ).all()
    assert_same(
        jaxde.solve(rastrigin, box, key, restarts=True, record=record, **options), rows_of(again, 3)
    )


@pytest.mark.sweep("gpu-debr18", "tpu-debr18")
@pytest.mark.parametrize("name", [*NAMES, "local", "a fit"])
@pytest.mark.parametrize(
    "platforms, precision", [(["cuda", "rocm"], 64), (["tpu"], 32)], ids=["gpu", "tpu"]
)
def test_lowered_for_accelerators_it_holds_nothing_unportable(name, platforms, precision):
    def search(key):
        if name == "a fit":
            fit = jaxde.solve(jaxde.residuals(_decay), [(0, 9)] * 3, key)
            return fit.x, fit.stderr
        return jaxde.solve(_rugged, [(-2, 2)] * 3, key, algorithm=name, polish=name == "der").x

    with jax.enable_x64(precision == 64):
        exported = jax.export.export(jax.jit(jax.vmap(search)), platforms=platforms)
        text = exported(jax.ShapeDtypeStruct((4, 2), np.uint32)).mlir_module()
    assert unportable(text) == []
    assert precision == 64 or not re.search(
        r"tensor<(\d+x)*(f|i|ui)64>", re.sub(r"dense<.*?> : tensor<\S+>", "", text)
    )


def unportable(text):
    library = "exponential|log|sine|cosine|tan|tanh|atan2|power|logistic|rsqrt|cbrt|dot_general|dot"
    found = re.findall(rf"stablehlo\.(?:{library}|custom_call|rng\w*)(?:_\w+)?\b|chlo\.\w+", text)
    for operation in re.finditer(r"stablehlo\.(reduce|reduce_window|scatter)\b.*", text):
        body = (
            operation[0]
            if " applies " in operation[0]
            else text[operation.start() :].split("stablehlo.return")[0]
        )
        if re.search(r"stablehlo\.(add|multiply|subtract)\b.*f(32|64)>", body):
            found.append(operation[1])
    return found


def test_the_inspection_can_fail():
    def plain(x):
        return jnp.cos(x).sum() + jnp.cumsum(x)[1] + x.at[jnp.array([0, 0])].add(1.0)[0]

    text = jax.export.export(jax.jit(plain), platforms=["cuda"])(
        np.zeros(3, np.float32)
    ).mlir_module()
    assert {"stablehlo.cosine", "reduce", "scatter"} <= set(unportable(text))


@pytest.mark.long
def test_bad_input_that_is_traced_gives_nan_and_no_evaluation():
    def search(first, budget):
        options = {"algorithm": "der", "integrality": [True, False], "max_evals": budget}
        return jaxde.solve(bowl, [first, (-2, 2)], jaxde.run_key(0, 0), **options)

    pairs = jnp.array([(0.2, 1.8), (0.2, 0.8), (2, -2), (jnp.nan, 1), (0, jnp.inf), (0.2, 1.8)])
    result = jax.vmap(search)(pairs, jnp.array([3000] * 5 + [5]))
    assert result.success[0] and result.x[0, 0] == 1
    assert np.isnan(result.x[1:]).all() and not result.nfev[1:].any()
    assert (result.status[1:] == Status.NO_FINITE_VALUE).all()


def test_tell_refuses_a_state_that_was_not_asked():
    algorithm = jaxde.algorithms.der()
    state = algorithm.init(jaxde.run_key(0, 0), BOX)
    for _ in range(2):
        with pytest.raises(ValueError, match="that ask returned"):
            algorithm.tell(state, np.ones(20))
        state = algorithm.tell(algorithm.ask(state)[1], np.ones(20))


def test_an_argument_that_sets_a_size_gets_advice():
    with pytest.raises(TypeError, match="close over sizes"):
        jaxde.minimize(lambda x, n: bowl(x[:n]), BOX, args=(1,))
