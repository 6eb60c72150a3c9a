"""Bits on several devices, as compiled for users. JAX fixes its devices when a process starts."""

import json

import numpy as np
import pytest
from expressions import LONG_SEEDS, wrong_values
from helpers import BOX, bowl, python, rastrigin

import jaxde

pytestmark = pytest.mark.optimised

# A divisor that is tied to one axis alone is still a broadcast along the others.
WITHOUT_THE_FIX = """
from jaxde.numerics import hints
import functools, types
hints.functools = types.SimpleNamespace(reduce=lambda _, places: places[0])
"""


def on_devices(count, script):
    imports = "import json, warnings, jax, jax.numpy as jnp, numpy as np, jaxde, expressions\n"
    output = python("-c", imports + script, JAX_NUM_CPU_DEVICES=str(count))
    return json.loads(output.splitlines()[-1])


@pytest.mark.long
def test_a_division_by_a_constant_has_numpys_bits_on_any_number_of_devices():
    script = """
def search(devices, runs):
    options = dict(algorithm="der", runs=runs, max_evals=200, devices=devices)
    result = jaxde.minimize(lambda x: jnp.sum(abs(x)) / 7, [(-3, 4)] * 6, **options)
    wrong = int(sum(result.fun != sum(abs(result.x).T) / 7))
    return wrong, result.portable, result.fun[:5].tolist()
print(json.dumps([search(1, 24), search(2, 24), search(5, 24), search(5, 5)]))
"""
    one, *several = on_devices(5, script)
    assert one[:2] == [0, True]
    assert several == [one] * 3


@pytest.mark.long
@pytest.mark.parametrize("devices, seeds", [(2, range(4)), (2, range(4, 8)), (3, range(8, 10))])
def test_random_expressions_keep_their_bits_in_minimize(devices, seeds):
    """Between them, the seeds use every step, both precisions, and narrow and wide kernels."""
    cases = [(k, ("float64", "float32")[k % 2], "der" if k % 5 else "coshade") for k in seeds]
    expected = []
    for seed, dtype, algorithm in cases:
        width = (24, 1, 5)[seed % 3]
        wrong, result = wrong_values(seed, dtype, algorithm=algorithm, batch_size=width)
        assert wrong == 0, seed
        expected.append([0, True, result.digest])
    script = f"""
found = [expressions.wrong_values(seed, dtype, algorithm=name) for seed, dtype, name in {cases}]
print(json.dumps([[wrong, result.portable, result.digest] for wrong, result in found]))
"""
    assert on_devices(devices, script) == expected


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_long_expressions_keep_their_bits_on_two_devices(dtype):
    seeds = LONG_SEEDS[dtype == "float32" :: 2]  # test_portable.py has each in the other precision
    script = f"""
def digest(seed, devices):
    options = dict(algorithm="der", runs=8, max_evals=60, dtype={dtype!r}, devices=devices)
    result = jaxde.minimize(expressions.objective(seed), [(-1, 1)] * 6, args=(1.7,), **options)
    return result.portable and result.digest
both = jax.devices()
print(json.dumps([[digest(seed, both[:1]), digest(seed, both)] for seed in {seeds}]))
"""
    for on_one, on_two in on_devices(2, script):
        assert on_one
        assert on_one == on_two


@pytest.mark.long
def test_the_expressions_verify_and_the_guard_each_notice_a_shared_divisor():
    script = f"""{WITHOUT_THE_FIX}
from jaxde import cli
from jaxde.verification import cases
with warnings.catch_warnings(record=True) as caught:
    wrong, result = expressions.wrong_values(0, "float64")
every = cases.searches
cases.searches = lambda devices: {{k: v for k, v in every(devices).items() if "divisions" in k}}
status = cli.main(["verify", "--dtype", "float64"])
print(json.dumps([wrong, status, result.portable, [str(w.message) for w in caught]]))
"""
    wrong, status, portable, (warning,) = on_devices(2, script)
    assert wrong > 0
    assert status == 1
    assert not portable
    assert "the CPU gives other bits" in warning


@pytest.mark.parametrize("field", ["value", "violation"])
def test_the_guard_checks_a_long_job_and_one_that_is_resumed(field, tmp_path, monkeypatch):
    def search(**options):
        options |= {"run_args": (np.arange(50.0),), "constraints": lambda x: 5 - x[0] / 3}
        return jaxde.minimize(
            lambda x, c: rastrigin(x) + c, BOX, algorithm="der", max_evals=60, **options
        )

    def one_bit_off(driver, run=jaxde.engine.lanes.Driver.run):
        run(driver)
        values = getattr(driver.ledger.outcomes.fitness, field)
        values[49] = np.nextafter(values[49], 0)

    monkeypatch.setattr(jaxde.engine.guard, "_SHARE", np.inf)
    assert search().portable
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Run 49 has"):
        patch.setattr(jaxde.engine.lanes.Driver, "run", one_bit_off)
        assert not search(checkpoint=tmp_path).portable
    monkeypatch.setattr(jaxde.engine.guard, "_SHARE", 0)
    with pytest.warns(UserWarning, match="1 of"):
        assert not search(checkpoint=tmp_path).portable


@pytest.mark.long
def test_solve_keeps_its_bits_over_sharded_keys():
    script = """
from jax.sharding import AxisType, NamedSharding, PartitionSpec
fun, box, options = expressions.objective(0), [(-1, 1)] * 6, dict(algorithm="der", max_evals=100)
expected = jaxde.minimize(fun, box, args=(1.7,), runs=8, devices=1, dtype="float32", **options).fun
runs = jax.vmap(lambda key: jaxde.solve(fun, box, key, args=(1.7,), **options).fun)
keys, by_run, agree = jnp.stack([jaxde.run_key(0, i) for i in range(8)]), PartitionSpec("r"), []
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("r",), (kind,))
    sharded = jax.device_put(keys, NamedSharding(mesh, by_run))
    specs = dict(mesh=mesh, in_specs=by_run, out_specs=by_run)
    for f in (runs, jax.shard_map(runs, check_vma=False, **specs)):
        agree.append(np.array_equal(jax.jit(f)(sharded), expected))
try:
    jax.jit(jax.shard_map(runs, **specs))(sharded)
except ValueError as error:
    agree.append("check_vma=False" in str(error))
print(json.dumps(agree))
"""
    assert on_devices(2, script) == [True] * 5


@pytest.mark.long
def test_minimize_leaves_the_callers_mesh_alone():
    script = """
import jax, jaxde, helpers
with jax.set_mesh(jax.make_mesh((2,), ("data",))):
    print(jaxde.minimize(helpers.bowl, helpers.BOX, runs=4, algorithm="der").digest)
    print(*jax.sharding.get_abstract_mesh().axis_names)
"""
    expected = jaxde.minimize(bowl, BOX, runs=4, algorithm="der").digest
    assert python("-c", script, JAX_NUM_CPU_DEVICES="2").split() == [expected, "data"]


@pytest.mark.long
def test_a_job_with_a_box_for_each_run_is_stopped_and_extended_on_three_devices(tmp_path):
    boxes, starts = [[[-2, 2], [-1, k]] for k in range(7)], [[1, k] for k in range(7)]
    script = f"""
import functools, helpers
search = functools.partial(
    jaxde.minimize, helpers.rastrigin, {boxes}, run_x0={starts}, algorithm="debr18",
    checkpoint={str(tmp_path)!r},
)
stopped = search(max_evals=500, callback=lambda now: True)
search(max_evals=500)
print(json.dumps([stopped.status.tolist(), search(max_evals=900).digest]))
"""
    expected = jaxde.minimize(rastrigin, boxes, run_x0=starts, algorithm="debr18", max_evals=900)
    assert on_devices(3, script) == [[jaxde.Status.STOPPED] * 7, expected.digest]
