"""Two processes on this machine, which talk only to each other."""

import contextlib
import re
import socket

import decays
import pytest
from helpers import BOX, output_of, rastrigin, start_python

import jaxde

JOB = {"runs": 23, "algorithm": "debr18"}

# Gloo listens on the address of the machine's name. Where Linux lets a process have a name of its
# own, it takes "localhost". The coordinator is on 127.0.0.1 in any case.
START = f"""
import ctypes, socket, sys
CLONE_NEWUTS = 0x04000000
if sys.platform == "linux" and ctypes.CDLL(None).unshare(CLONE_NEWUTS) == 0:
    socket.sethostname("localhost")
import functools, os, time, jax, jaxde, helpers
address, index = sys.argv[1], int(sys.argv[2])
options = dict(coordinator_bind_address=address, cluster_detection_method="deactivate")
jax.distributed.initialize(address, 2, index, heartbeat_timeout_seconds=HEARTBEAT, **options)
search = functools.partial(jaxde.minimize, helpers.rastrigin, helpers.BOX, **{JOB})
"""


@contextlib.contextmanager
def two_hosts(script, *arguments, heartbeat=100, **environment):
    """The first has one device, and the second two."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    script = START.replace("HEARTBEAT", str(heartbeat)) + script
    environment |= {"no_proxy": "127.0.0.1"}
    hosts = [
        start_python("-c", script, address, k, *arguments, JAX_NUM_CPU_DEVICES=n, **environment)
        for k, n in enumerate("12")
    ]
    try:
        yield hosts
    finally:
        for host in hosts:
            host.kill()
            host.communicate()


@pytest.mark.long
def test_unequal_hosts_that_end_far_apart_get_one_digest_and_share_a_checkpoint(tmp_path):
    """A collective operation gives up after 30 seconds, so none may begin before all have ended."""
    script = """
from pathlib import Path
from jax.experimental import multihost_utils
from jaxde.engine import hosts
first_waits, second_has_ended = Path(sys.argv[3] + ".waits"), Path(sys.argv[3] + ".ended")
def at_the_coordinator(devices, wait=multihost_utils.live_devices):
    first_waits.touch()
    return wait(devices)
def collective(own, gather=hosts._from_each):
    first_waits.touch()
    assert second_has_ended.exists()
    return gather(own)
def late(done, total):
    if index and done == total:
        while not first_waits.exists():
            time.sleep(0.1)
        time.sleep(0.5)
        second_has_ended.touch()
multihost_utils.live_devices, hosts._from_each = at_the_coordinator, collective
first, second = search(checkpoint=sys.argv[3], progress=late), search(runs=1)
print(first.digest, first.portable, second.fun[0] == first.fun[0])
"""
    expected = jaxde.minimize(rastrigin, BOX, **JOB).digest
    with two_hosts(script, tmp_path / "job") as hosts:
        assert [output_of(host).split()[-3:] for host in hosts] == [[expected, "True", "True"]] * 2
    assert jaxde.minimize(rastrigin, BOX, checkpoint=tmp_path / "job", **JOB).digest == expected


@pytest.mark.long
def test_hosts_stop_on_time_go_on_with_more_budget_and_refuse_a_callback(tmp_path):
    boxes = [[[-2, 2], [-1, k]] for k in range(23)]
    script = f"""
search = functools.partial(jaxde.minimize, helpers.rastrigin, {boxes}, **{JOB})
try:
    search(callback=print)
except ValueError as error:
    print("other hosts" in str(error))
search = functools.partial(search, checkpoint=sys.argv[3])
stopped = search(max_evals=200, max_seconds=1000 * index)
print((stopped.status == jaxde.Status.STOPPED).sum(), stopped.nfev.max())
print(search(max_evals=900).digest, jaxde.load(sys.argv[3]).digest)
"""
    expected = jaxde.minimize(rastrigin, boxes, max_evals=900, **JOB).digest
    with two_hosts(script, tmp_path) as hosts:
        for lines in (output_of(host).splitlines() for host in hosts):
            assert "True" in lines and lines[-2:] == ["11 200", f"{expected} {expected}"]


@pytest.mark.long
@pytest.mark.parametrize(
    "recoverable, words", [("0", r"heartbeats\):\s+(\S*task:)?1"), ("1", "host 1 of 2 has died")]
)
def test_a_host_that_has_died_is_named(recoverable, words):
    script = "search(progress=lambda *_: index and os._exit(9))"
    with two_hosts(script, heartbeat=10, JAX_ENABLE_RECOVERABILITY=recoverable) as (first, _):
        errors = first.communicate(timeout=120)[1]
    assert first.returncode != 0
    assert re.search(words, errors)


@pytest.mark.long
def test_sigterm_saves_and_ends_each_host_and_jax_keeps_its_handler(tmp_path):
    script = """
import itertools, signal
calls = itertools.count(1)
def fun(x):
    if next(calls) == 30:
        signal.raise_signal(signal.SIGTERM)
    return helpers.bowl(x)
try:
    jaxde.minimize(jaxde.host(fun, tag="1"), helpers.BOX, runs=2, algorithm="der",
                   checkpoint=sys.argv[3])
finally:
    signal.raise_signal(signal.SIGTERM)  # without JAX's handler, this ends the process
"""
    with two_hosts(script, tmp_path) as hosts:
        for host in hosts:
            host.communicate(timeout=120)
        assert [host.returncode for host in hosts] == [143, 143]
    assert list(jaxde.load(tmp_path).nfev) == [29, 29]


@pytest.mark.long
def test_fits_have_the_same_errors_on_several_hosts_and_devices():
    script = """
from decays import BOUNDS, START, T, decay, measured
sets = [measured(k) for k in range(7)]
result = jaxde.fit(decay, BOUNDS, T, run_ydata=sets, algorithm="local", x0=START)
print(result.digest, result.covariance.tobytes().hex(), result.dof.sum())
"""
    sets = [decays.measured(k) for k in range(7)]
    options = {"run_ydata": sets, "algorithm": "local", "x0": decays.START}
    alone = jaxde.fit(decays.decay, decays.BOUNDS, decays.T, **options)
    expected = [alone.digest, alone.covariance.tobytes().hex(), str(7 * 37)]
    with two_hosts(script) as hosts:
        assert [output_of(host).split()[-3:] for host in hosts] == [expected] * 2
