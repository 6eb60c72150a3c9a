"""No job gets another's answer: from memory, the disk, a checkpoint or a study's folder."""

import collections
import functools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import BOX, ROOT, bowl, python
from job_pairs import HIGH, LOW, OTHERS, Nested, minus_sum, nested, through_python

import jaxde
from jaxde.engine import choice, shelf, traces
from jaxde.numerics.program import Program
from jaxde.study import Cell, Study

PAIRS = {str(pair): pair for pair in nested(14, seed=0)} | OTHERS
OPTIONS = {"runs": 2, "dtype": "float32", "ftol": 1e-6}


def search(job, **more):
    return jaxde.minimize(**{"bounds": BOX, "algorithm": "der"} | OPTIONS | job | more)


def assert_at(result, c):
    np.testing.assert_allclose(jax.tree.leaves(result.x), c, atol=0.01)


def test_programs_are_equal_only_if_their_constants_are_at_any_depth():
    def program(fun, portable):
        traced = jax.make_jaxpr(lambda x: fun(x))(np.zeros(2, np.float32))
        found, hoisted = Program.flatten(traced, portable=bool(portable))
        return found, [np.asarray(array).tobytes() for array in hoisted]

    for pair in nested(140, seed=1):
        first, second = pair(LOW), pair(HIGH)
        assert program(**first) == program(**first), pair
        assert program(**first) != program(**second), pair


@pytest.mark.sweep  # Fused and stepped kernels lie on one shelf, so a few fused ones are enough.
@pytest.mark.parametrize(
    ("name", "small_work"),
    [(name, choice.SMALL_WORK) for name in PAIRS] + [(name, 0) for name in list(PAIRS)[::6]],
)
def test_jobs_that_differ_in_one_place_share_no_answer(
    name, small_work, tmp_path, monkeypatch, compilations
):
    monkeypatch.setattr(choice, "SMALL_WORK", small_work)
    monkeypatch.setattr(traces, "folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(shelf, "_shelves", collections.OrderedDict())
    first, second = PAIRS[name](LOW), PAIRS[name](HIGH)
    result = search(first, checkpoint=tmp_path / "job")
    assert_at(result, LOW)
    compilations.clear()
    assert search(first).digest == result.digest
    assert not compilations

    # Made anew, as another process would.
    assert search(PAIRS[name](LOW), checkpoint=tmp_path / "job").digest == result.digest
    with pytest.raises(ValueError, match="another job"):
        search(second, checkpoint=tmp_path / "job")
    assert_at(search(second), HIGH)
    if list(tmp_path.glob("cache/*")):
        assert result.portable
        shelf._shelves.clear()
        assert_at(search(second), HIGH)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name in PAIRS if isinstance(PAIRS[name], Nested)])
def test_nor_do_cells(name, tmp_path, monkeypatch):
    def study(c):
        job = PAIRS[name](c)
        problem = jaxde.problems.Problem("own", job.pop("fun"), BOX)
        return Study("pair", (Cell("der", jaxde.algorithms.der(), problem, OPTIONS | job),))

    monkeypatch.setattr(jaxde.study.runner, "write_with", lambda *_: None)
    for c in (LOW, HIGH):
        assert_at(jaxde.study.run(study(c), tmp_path).cells[0].result, c)
    monkeypatch.setattr(jaxde.study.runner, "minimize", pytest.fail)
    assert_at(jaxde.study.run(study(LOW), tmp_path).cells[0].result, LOW)


@jaxde.algorithms.pytree
class Moving(jaxde.algorithms.Algorithm):
    to: object = jaxde.algorithms.static()

    def propose(self, state, draws):
        return jaxde.algorithms.Proposal(self.to(state.x), None)


def recording(c):
    return {"record": jaxde.Recorder("c", lambda state: c, "last")}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("options", "read"),
    [
        (recording, lambda result: result.record["c"]),
        (lambda c: {"algorithm": Moving(to=lambda x: 0 * x + c)}, lambda result: result.x),
        (lambda c: {"polish": optax.sgd(np.full(2, c))}, None),
        (lambda c: {"fun": jaxde.host(bowl, tag="1", noisy=c == HIGH)}, None),
    ],
    ids=["recorder", "algorithm", "optimiser", "noisy"],
)
def test_nor_do_jobs_that_differ_in_an_option(options, read, tmp_path):
    def job(c):
        return {"fun": lambda x: jnp.where(x[0] == x[1], 0.0, 1 + bowl(x))} | options(c)

    first = search(job(LOW), max_evals=100, checkpoint=tmp_path)
    assert search(job(LOW), max_evals=100, checkpoint=tmp_path).digest == first.digest
    with pytest.raises(ValueError, match="another job"):
        search(job(HIGH), max_evals=100, checkpoint=tmp_path)
    if read:
        assert (read(first) == LOW).all() and (read(search(job(HIGH), max_evals=100)) == HIGH).all()


def test_a_callback_that_is_made_at_each_trace_compiles_once_and_sees_its_data(compilations):
    data = np.float32([LOW])

    def fun(x):
        return jnp.sum(through_python(functools.partial(minus_sum, data))(x) ** 2)

    assert_at(search({"fun": fun}), LOW)
    compilations.clear()
    data[0] = HIGH
    assert_at(search({"fun": fun}), HIGH)
    assert not compilations


def test_a_checkpoint_knows_a_callback_by_what_it_reads_and_by_what_no_probe_reaches(tmp_path):
    def job(depth, tag=None):
        def well(x):
            centre = float((tmp_path / "centre").read_text())
            return np.asarray(x) - np.float32(centre + depth * (abs(np.asarray(x)) < 1e-9))

        call = through_python(jaxde.host(well, tag=tag) if tag else well)
        return {"fun": lambda x: jnp.sum(call(x) ** 2), "checkpoint": tmp_path / f"{tag}"}

    (tmp_path / "centre").write_text("0.25")
    assert search(job(1, "v1")).digest == search(job(2, "v1")).digest == search(job(1)).digest
    with pytest.raises(ValueError, match="code or data of a callback"):
        search(job(2))
    (tmp_path / "centre").write_text("0.75")
    with pytest.raises(ValueError, match="the objective"):
        search(job(1))


def test_a_callback_that_draws_random_numbers_still_resumes(tmp_path):
    call = through_python(lambda x: np.float32(x + np.random.normal(size=x.shape)))
    job = {"fun": lambda x: jnp.sum(call(x) ** 2), "max_evals": 100, "checkpoint": tmp_path}
    assert search(job).digest == search(job).digest


class Simulator:
    def __init__(self, c):
        self.c = c


def test_a_tag_also_stands_for_an_object_in_args_but_its_change_is_told(tmp_path):
    job = {"fun": jaxde.host(lambda x, s: bowl(x, s.c), tag="1"), "checkpoint": tmp_path}
    for _ in range(2):
        assert_at(search(job, args=(Simulator(LOW),)), LOW)
    with pytest.raises(ValueError, match="now gives another value"):
        search(job, args=(Simulator(HIGH),))


CENTRE = LOW


def body(x, _):
    return x - CENTRE, None


@jax.jit
def jitted(x):
    return jnp.sum((x - CENTRE) ** 2)


def centre_of(_):
    return CENTRE


@pytest.mark.long
@pytest.mark.parametrize(
    "fun", [lambda x: jitted(x) + 1, lambda x: bowl(jax.lax.scan(body, x, length=1)[0], 0)]
)
def test_a_changed_global_takes_effect_under_jit_and_in_a_loop(fun, monkeypatch):
    record = jaxde.Recorder("c", centre_of, "last")
    for c in (LOW, HIGH):
        monkeypatch.setitem(globals(), "CENTRE", c)
        result = search({"fun": fun}, record=record)
        alone = jaxde.solve(fun, BOX, jaxde.run_key(0, 0), algorithm="der", record=record)
        for each in (result, alone):
            assert_at(each, c)
            assert np.all(each.record["c"] == c)


@pytest.mark.long
def test_a_recorder_alone_sees_a_changed_global(monkeypatch):
    record = jaxde.Recorder("c", centre_of, "last")
    for c in (LOW, HIGH):
        monkeypatch.setitem(globals(), "CENTRE", c)
        alone = jaxde.solve(bowl, BOX, jaxde.run_key(0, 0), algorithm="der", record=record)
        assert alone.record["c"] == c
        assert (search({"fun": bowl}, record=record).record["c"] == c).all()


UPGRADED = """
import pathlib, sys, jaxde
if sys.argv[1] == "upgrade":
    with open(pathlib.Path(jaxde.__file__).with_name("checks.py"), "a") as file:
        file.write("# new")
for width in (None, 1):  # stepped, and fused
    jaxde.minimize(lambda x: (x**2).sum(), [(-1, 1)], algorithm="der", batch_size=width)
"""


@pytest.mark.long
def test_nothing_is_stored_once_the_source_has_changed(tmp_path):
    shutil.copytree(ROOT / "jaxde", tmp_path / "jaxde")
    for step, stored in (("upgrade", 0), ("none", 1)):
        python(
            "-c", UPGRADED, step, cwd=tmp_path, JAX_COMPILATION_CACHE_DIR="c", JAXDE_CACHE_DIR="c"
        )
        for kind in ("trace", "kernel"):
            assert len(list(tmp_path.glob(f"c/jaxde-{kind}-*"))) == stored
