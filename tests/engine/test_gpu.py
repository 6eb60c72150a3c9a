"""Jobs whose default device is a GPU, as far as they can be followed without one."""

import os
import sys
from pathlib import Path

import pytest
from helpers import ROOT, python

COMPILER = Path(sys.prefix, "gpu-compiler")

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not COMPILER.is_dir(), reason="`make test-all` installs it, on Linux"),
]


def with_a_gpu(script, folder):
    imports = "import sys, jax, jax.numpy as jnp, numpy as np, jaxde\nfrom absent_gpu import *\n"
    path = os.pathsep.join(map(str, [COMPILER, ROOT / "tests", os.environ.get("PYTHONPATH", "")]))
    environment = {"JAX_PLATFORMS": "cpu", "XDG_CACHE_HOME": str(folder), "PYTHONPATH": path}
    return python("-c", imports + script, cwd=folder, **environment).splitlines()[-1]


def test_the_main_job_reaches_a_gpu_kernel_with_the_cache_on(tmp_path):
    script = """
from jaxde.cli import main
sys.argv[1:] = "reproduce tvrdik2007 --algorithms debr18 --dims 2,10".split()
print(reaches_the_gpu(main), len(kernels))
"""
    assert with_a_gpu(script, tmp_path) == "True 1"
    assert list(tmp_path.glob("jaxde/jaxde-trace-*"))


def test_each_job_goes_where_it_is_quickest(tmp_path):
    script = """
from helpers import BOX, bowl
from jaxde.scipy import differential_evolution
def search(fun=bowl, bounds=BOX, **options):
    return jaxde.minimize(fun, bounds, **{"algorithm": "der", "max_evals": 200} | options)
def on_the_host(x):
    assert jax.default_device.value is GPU
    return float(np.sum(x**2))
t = np.array([0, 1, np.nan, 3])
staying = [
    search(checkpoint="job", constraints=lambda x: x[0] - 1),
    search(checkpoint="job", constraints=lambda x: x[0] - 1, max_evals=300),
    search(lambda x, t: jnp.nansum((x[0] - t) ** 2), args=(t,), seed=5, polish=True),
    search(bounds=[(0, 1)] * 50, max_evals=10**6, target=1),
    search(jaxde.host(on_the_host), runs=3000, max_evals=20),
    search(runs=20_000, max_evals=40, devices="cpu", portable=False),
    jaxde.fit(lambda p, t: p[0] * t + p[1], BOX, t, 1 - t),
]
assert {result.origin["device"] for result in staying} == {"cpu"}
limit = jaxde.Constraint(lambda x: jnp.sum(x), high=0.5)
assert differential_evolution(lambda x: jnp.sum(x**2), BOX, constraints=limit, maxiter=3).nit
assert not kernels
leaving = [
    lambda: search(runs=20_000),
    lambda: search(portable=False),
    lambda: search(devices=GPU),
    lambda: differential_evolution(lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[0], BOX),
]
print([reaches_the_gpu(call) for call in leaving])
"""
    assert with_a_gpu(script, tmp_path) == str([True] * 4)


def test_a_gradient_through_a_long_loop_gets_a_kernel_that_fits(tmp_path):
    script = """
def trajectory(p):
    step = lambda y, _: (y + 1e-3 * (p[:4] * jnp.sin(y) - p[4] * y * y), None)
    return jnp.sum((jax.lax.scan(step, jnp.ones(4), length=10_000)[0] - 0.5) ** 2)
import time
options = {"runs": 100_000, "algorithm": "local"}
assert reaches_the_gpu(lambda: jaxde.minimize(trajectory, [(0, 2)] * 5, **options))
while len(kernels) < 2:
    time.sleep(0.1)
print(max(kernel.memory_analysis().temp_size_in_bytes for kernel in kernels) / MEMORY)
"""
    assert 0.3 < float(with_a_gpu(script, tmp_path)) < 0.9
