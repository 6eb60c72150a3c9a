import collections
import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from jax.experimental.compilation_cache import compilation_cache

from jaxde.engine import kernel, shelf
from jaxde.numerics.rules import RULES
from jaxde.numerics.user_rules import BUILT_IN
from jaxde.store.identity import host_values

SHARING = {
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_traceback_in_locations_limit": 0,  # only profilers read them, and they slow the lowering
}

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # tracing makes many small objects


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """Of a `sweep`, all cases are `long` but those that it names, or else its first."""
    first = {}
    for item in items:
        if sweep := item.get_closest_marker("sweep"):
            usual = sweep.args or [first.setdefault(item.function, item.callspec.id)]
            if item.callspec.id not in usual:
                item.add_marker("long")


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
    """JAX's cache and jaxde's, for all workers and the interpreters that they start.

    JAX's finds an executable by the program, so it cannot hide a patch from a test. jaxde finds its
    kernels and traces by the job. A test that patches what they hold needs an `own_cache`.
    """
    own = tmp_path_factory.getbasetemp()
    folder = str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "compiled")
    compilation_cache.reset_cache()  # in case something was compiled while collecting
    jax.config.update("jax_compilation_cache_dir", folder)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SHARING.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        patch.setenv("JAXDE_CACHE_DIR", folder + "-by-jaxde")
        yield folder


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def rechecks(monkeypatch):
    """The points at which a resumed job asks whether its host function has changed."""
    seen, measure = [], host_values._measured
    monkeypatch.setattr(
        host_values, "_measured", lambda host, runs, x: seen.extend(x) or measure(host, runs, x)
    )
    return seen


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty folder for jaxde's kernels."""
    monkeypatch.setenv("JAXDE_CACHE_DIR", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def builds(monkeypatch):
    """Empties the shelves, and lists the kernels that are compiled or loaded from now on."""
    seen, make = [], kernel.Kernel.__init__
    monkeypatch.setattr(shelf, "_shelves", collections.OrderedDict())
    monkeypatch.setattr(
        kernel.Kernel, "__init__", lambda new, *a: make(new, *a) or seen.append(new)
    )
    return seen


@pytest.fixture(autouse=True)
def built_in_rules():
    """A rule that an example adds would keep all later tests from reusing their programs."""
    yield
    for name in RULES.keys() - BUILT_IN:
        del RULES[name]


@pytest.fixture(autouse=True)
def quick_collector():
    """What earlier tests left in JAX's caches is not searched for garbage again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def quick_compiler(request, monkeypatch, shared_cache):
    """Compiling is most of the suite's time. Tests of bits and long searches opt out."""
    is_optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
    if is_optimised:  # a small job would begin with kernels that are not
        monkeypatch.setattr("jaxde.engine.choice.SMALL_WORK", 0)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not is_optimised))
    monkeypatch.setattr("jaxde.engine.traces.folder", lambda: None)
    if not is_optimised:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", shared_cache)
