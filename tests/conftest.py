import gc

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(autouse=True)
def quick_collector():
    """What earlier tests left in JAX's caches is not searched for garbage again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def quick_compiler(request, monkeypatch):
    """Compiling is most of the suite's time. Tests of bits and long searches opt out."""
    is_optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
    monkeypatch.setattr("jaxde.batch.lanes.SMALL_WORK", 0)  # or a small job would skip it too
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not is_optimised))
