"""Ctrl-C, SIGTERM and `SystemExit`, at each kind of moment."""

import concurrent.futures
import contextlib
import itertools
import multiprocessing.pool
import os
import signal
import sys
import threading
from signal import SIGINT, SIGTERM, raise_signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, assert_same, bowl

import jaxde
from jaxde import files, signals
from jaxde.engine import lanes
from jaxde.scipy import differential_evolution
from jaxde.store import archives, checkpoint, ledger

JOB = {"algorithm": "der", "max_evals": 100, "ftol": 0}


@pytest.fixture(autouse=True)
def deaths(monkeypatch):
    """Lists the signals by which jaxde would have ended this process. Checks that it tidies up."""
    ends, usual = [], {SIGINT: signal.default_int_handler, SIGTERM: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    monkeypatch.setattr(signal, "raise_signal", lambda n: ends.append((n, signal.getsignal(n))))
    yield ends
    left = [signal.signal(number, handler) for number, handler in before.items()]
    assert not any(type(handler).__module__ == signals.__name__ for handler in left)
    assert sys.getprofile() is None


def send(number):
    assert signal.getsignal(number) != signal.SIG_DFL
    raise_signal(number)


class Simulator:
    """Counts the evaluations that it finishes, and does something during one."""

    def __init__(self, call=None, event=None):
        self.calls, self.call, self.event, self.finished = itertools.count(1), call, event, []

    def __call__(self, x):
        if next(self.calls) == self.call:
            self.event()
        self.finished.append(x)
        return bowl(x)


def search(fun, folder=None, map=map, **options):
    fun = jaxde.host(fun, tag="1", map=map)
    return jaxde.minimize(fun, BOX, checkpoint=folder, **JOB | options)


def assert_nothing_is_lost(simulator, error, folder, **options):
    assert error.result.nfev == len(simulator.finished) > 0
    assert_same(jaxde.load(folder), error.result)
    assert_same(search(simulator, folder, **options), search(bowl, **options))
    assert len(simulator.finished) == JOB["max_evals"] + 1  # one stored value is checked


def send_in(monkeypatch, owner, name, call=1, number=SIGINT):
    """Sends a signal as that call begins. Returns a list with an entry if the call then ended."""
    real, calls, ended = getattr(owner, name), itertools.count(1), []

    def patched(*args, **kwargs):
        if next(calls) != call:
            return real(*args, **kwargs)
        send(number)
        ended.append(real(*args, **kwargs))
        return ended[0]

    monkeypatch.setattr(owner, name, patched)
    return ended


def test_sigterm_saves_and_then_ends_the_process(tmp_path, deaths):
    simulator = Simulator(30, lambda: send(SIGTERM))
    with pytest.raises(SystemExit) as caught:
        search(simulator, tmp_path)
    assert deaths == [(SIGTERM, signal.SIG_DFL)] and caught.value.code == 143
    assert len(simulator.finished) == 29
    assert_nothing_is_lost(simulator, caught.value, tmp_path)


def test_an_objective_that_catches_everything_does_not_swallow_sigterm(tmp_path, deaths):
    simulator = Simulator(30, lambda: send(SIGTERM))

    def careless(x):
        with contextlib.suppress(BaseException):
            return simulator(x)
        return 1e9

    with pytest.raises(SystemExit) as caught:
        search(careless, tmp_path)
    assert len(deaths) == 1
    assert_nothing_is_lost(simulator, caught.value, tmp_path)


@pytest.mark.parametrize("number", [None, SIGTERM, SIGINT])
def test_sys_exit_saves_in_the_objective_and_in_a_handler(number, tmp_path, deaths):
    def leave(*_):
        sys.exit(7)

    signal.signal(number or SIGTERM, leave)
    simulator = Simulator(30, lambda: send(number) if number else leave())
    with pytest.raises(SystemExit) as caught:
        search(simulator, tmp_path)
    assert caught.value.code == 7 and not deaths and signal.getsignal(number or SIGTERM) is leave
    assert_nothing_is_lost(simulator, caught.value, tmp_path)


@pytest.mark.parametrize("is_ignored", [False, True])
def test_a_job_goes_on_if_the_handler_returns_or_the_signal_is_ignored(
    is_ignored, tmp_path, monkeypatch
):
    seen = []
    signal.signal(SIGTERM, signal.SIG_IGN if is_ignored else lambda number, _: seen.append(number))
    send_in(monkeypatch, files, "write_archive", number=SIGTERM)
    assert_same(search(Simulator(30, lambda: send(SIGTERM)), tmp_path), search(bowl))
    assert seen == ([] if is_ignored else [SIGTERM] * 2)


def test_with_nothing_to_save_sigterm_is_left_alone():
    seen = []
    search(Simulator(30, lambda: seen.append(signal.getsignal(SIGTERM))))
    assert seen == [signal.SIG_DFL]


def test_a_handler_that_is_set_during_the_call_stays_and_can_pass_the_signal_on():
    earlier = []

    def handler(*arguments):
        earlier[0](*arguments)

    search(Simulator(30, lambda: earlier.append(signal.signal(SIGINT, handler))))
    assert signal.getsignal(SIGINT) is handler
    with pytest.raises(KeyboardInterrupt):
        send(SIGINT)


@pytest.mark.parametrize(
    "owner, name, call",
    [
        (archives.Copy, "packed", 2),
        (os, "replace", 3),
        (ledger, "_by_run", 2),
        (ledger.Ledger, "report", 2),
        (jaxde.inputs.objectives.host_calls, "as_rows", 2),
        (jaxde.inputs.objectives.sheet.Sheet, "measured", 2),
    ],
)
@pytest.mark.parametrize("number, kind", [(SIGINT, KeyboardInterrupt), (SIGTERM, SystemExit)])
def test_a_signal_waits_for_bookkeeping_and_saves(
    owner, name, call, number, kind, tmp_path, monkeypatch
):
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_SAVE_RATIO", 0)
    monkeypatch.setattr(lanes, "BLOCK_SECONDS", 0)
    simulator, ended = Simulator(), send_in(monkeypatch, owner, name, call, number)
    options = {"constraints": lambda x: x[0] - 3} if name == "measured" else {}  # for a `Sheet`
    with pytest.raises(kind) as caught:
        search(simulator, tmp_path, **options)
    assert ended and len(simulator.finished) <= 40
    assert_nothing_is_lost(simulator, caught.value, tmp_path, **options)


def test_a_second_ctrl_c_waits_for_the_last_save(tmp_path, monkeypatch):
    simulator = Simulator(30, lambda: send(SIGINT))
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 1e9)
    send_in(monkeypatch, files, "write_archive")
    with pytest.raises(KeyboardInterrupt) as caught:
        search(simulator, tmp_path)
    assert_nothing_is_lost(simulator, caught.value, tmp_path)


@pytest.mark.parametrize("patience, is_cut_short", [(1e9, False), (0, True)])
def test_only_a_late_second_ctrl_c_breaks_into_a_hang(patience, is_cut_short, monkeypatch):
    monkeypatch.setattr(signals, "PATIENCE_SECONDS", patience)
    second = send_in(monkeypatch, ledger.Ledger, "line_up")
    send_in(monkeypatch, ledger.Ledger, "line_up")
    with pytest.raises(KeyboardInterrupt):
        search(bowl)
    assert bool(second) != is_cut_short


@pytest.fixture
def ctrl_c_in_jax():
    """`arm(ending)` sends it from within JAX, as that step of its next compilation ends."""
    armed, survived = [], []

    def listen(event, _seconds, **_):
        if armed and event.endswith(armed[0]):
            armed.clear()
            send(SIGINT)
            survived.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield armed.append, survived
    jax.monitoring.unregister_event_duration_listener(listen)


WAYS = {
    "minimize": lambda fun: jaxde.minimize(fun, BOX, **JOB),
    "host": lambda fun: search(jax.jit(fun)),
    "solve": lambda fun: jaxde.solve(fun, BOX, np.zeros(2, np.uint32), **JOB),
    "drop-in": lambda fun: differential_evolution(jax.jit(fun), BOX, maxiter=4, polish=False),
}


@pytest.mark.sweep
@pytest.mark.parametrize("step", ["jaxpr_trace_duration", "backend_compile_duration"])
@pytest.mark.parametrize("way", WAYS)
def test_ctrl_c_waits_for_jax_to_trace_or_compile(way, step, ctrl_c_in_jax):
    (arm, survived), power = ctrl_c_in_jax, len(step)  # so that each case compiles anew

    def fun(x):
        return jnp.sum(x**power)

    search(bowl)  # on the host, the next compilation is then the objective's own
    arm(step)
    with pytest.raises(KeyboardInterrupt):
        WAYS[way](fun)
    assert survived
    assert WAYS[way](fun).fun < 1


@pytest.mark.parametrize("in_the_drop_in_s_input", [False, True])
def test_the_user_s_jax_code_is_left_as_soon_as_jax_returns(in_the_drop_in_s_input, ctrl_c_in_jax):
    (arm, survived), epochs = ctrl_c_in_jax, []

    def train(x):
        arm("backend_compile_duration")
        while len(epochs) < 3:
            epochs.append(jax.jit(lambda x: 3 * x)(x))

    mask = type("Mask", (), {"__array__": lambda *_, **__: train(1.0)})()
    with pytest.raises(KeyboardInterrupt):
        if in_the_drop_in_s_input:
            differential_evolution(bowl, BOX, integrality=mask)
        else:
            search(train)
    assert survived and not epochs


def test_ctrl_c_cuts_a_callback_and_the_drop_in_s_objective_short():
    simulator = Simulator(1, lambda: send(SIGINT))
    with pytest.raises(KeyboardInterrupt) as caught:
        search(bowl, callback=lambda now: simulator(now.x))
    assert caught.value.result.nfev == 20 and not simulator.finished
    simulator = Simulator(40, lambda: send(SIGINT))
    with pytest.raises(KeyboardInterrupt):
        differential_evolution(simulator, BOX)
    assert len(simulator.finished) == 39


def test_sigterm_in_a_nested_job_saves_both(tmp_path, deaths):
    inner = Simulator(30, lambda: send(SIGTERM))
    outer = Simulator(25, lambda: search(inner, tmp_path / "inner"))
    with pytest.raises(SystemExit) as caught:
        search(outer, tmp_path / "outer")
    assert len(deaths) == 1 and jaxde.load(tmp_path / "inner").nfev == 29
    assert_nothing_is_lost(outer, caught.value, tmp_path / "outer")


def test_sigterm_saves_a_study_s_cell(tmp_path, deaths):
    (tmp_path / "model.py").write_text(
        "import os, signal\n"
        "def f(x):\n"
        "    os.environ['CALLS'] += '.'\n"
        "    if len(os.environ['CALLS']) == 30 and signal.getsignal(15) != signal.SIG_DFL:\n"
        "        os.kill(os.getpid(), 15)\n"
        "    return float(x @ x)\n"
    )
    (tmp_path / "study.toml").write_text(
        'algorithms = ["der"]\nruns = 1\nmax_evals = 100\n'
        '[[problems]]\nfunction = "model.py:f"\nhost = true\nbounds = [[-2, 2], [-2, 2]]\n'
    )
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        patch.setenv("CALLS", "")
        jaxde.study.run(jaxde.study.read(tmp_path / "study.toml"), tmp_path / "out")
    (folder,) = (tmp_path / "out" / "cells").iterdir()
    assert len(deaths) == 1 and jaxde.load(folder).nfev == 29


def test_another_thread_runs_its_job_and_leaves_the_main_thread_s_signal_alone(tmp_path):
    results = []
    with pytest.raises(KeyboardInterrupt), signals.Held():
        send(SIGINT)
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            results.append(pool.submit(search, bowl, tmp_path).result())
    assert_same(results[0], search(bowl))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_dies_by_sigterm(tmp_path):
    statuses = []

    def fork():
        if not (child := os.fork()):
            try:
                raise_signal(SIGTERM)
            finally:
                os._exit(0)
        statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))

    search(Simulator(1, fork), tmp_path)
    assert statuses == [-SIGTERM]


POOLS = [multiprocessing.pool.ThreadPool, concurrent.futures.ThreadPoolExecutor]


@pytest.mark.parametrize("constraints", [(), lambda x: x[0] - 3])
@pytest.mark.parametrize("kind", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("make", POOLS)
def test_a_pool_s_finished_values_are_kept(make, kind, constraints, tmp_path):
    """One point is slow. It fails, or Ctrl-C comes, once the other thread has done the rest."""
    simulator, calls = Simulator(), itertools.count(1)
    rest_is_done, is_over = threading.Event(), threading.Event()

    def fun(x):
        if next(calls) != 25:
            return simulator(x)
        assert rest_is_done.wait(60)
        if kind is KeyboardInterrupt:
            signal.pthread_kill(threading.main_thread().ident, SIGINT)
            is_over.wait(60)
        raise RuntimeError

    def watched(x):
        value = fun(x)
        if len(simulator.finished) == 39:  # the pool takes this up once it has the last value
            (getattr(pool, "submit", None) or pool.apply_async)(rest_is_done.set)
        return value

    with make(2) as pool:
        with pytest.raises(kind) as caught:
            search(watched, tmp_path, pool.map, constraints=constraints)
        is_over.set()
    assert len(simulator.finished) == 39
    assert_nothing_is_lost(simulator, caught.value, tmp_path, constraints=constraints)


def test_they_are_kept_while_the_pool_s_collector_lags(tmp_path, monkeypatch):
    simulator, is_over = Simulator(40, lambda: signal.pthread_kill(main, SIGINT)), threading.Event()
    main, deliver = threading.main_thread().ident, multiprocessing.pool.MapResult._set

    def lagging(task, *args):
        if len(simulator.finished) > 20:
            is_over.wait(60)
        deliver(task, *args)

    def fun(x):
        value = simulator(x)
        if len(simulator.finished) == 40:
            is_over.wait(60)
        return value

    monkeypatch.setattr(multiprocessing.pool.MapResult, "_set", lagging)
    with multiprocessing.pool.ThreadPool(1) as pool:
        with pytest.raises(KeyboardInterrupt) as caught:
            search(fun, tmp_path, pool.map)
        is_over.set()
    assert caught.value.result.nfev == 39
