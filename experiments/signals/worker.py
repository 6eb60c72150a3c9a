"""The process that run.py sends its signals to. It makes one call for each line of its input."""

import collections
import json
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxde
from jaxde.engine import kernel, lanes, shelf, stepped
from jaxde.numerics import compiler
from jaxde.store import checkpoint

PHASES = ("other", "tracing", "compiling", "a block", "an evaluation", "a save")
# The places in a file of counters, which outlives this process. Each run's nfev follows them.
PHASE, EVALUATIONS, BLOCKS_MADE, BLOCKS_ENTERED, NFEV = range(5)
JOBS = {
    "JAX, debr18": {"algorithm": "debr18", "runs": 40, "max_evals": 60_000, "ftol": 0},
    "JAX, relay": {"algorithm": "relay", "runs": 40, "max_evals": 40_000},
    "host, debr18": {"algorithm": "debr18", "runs": 2, "max_evals": 1500},
    "host, relay": {"algorithm": "relay", "runs": 2, "max_evals": 1500},
}
PROBLEM = jaxde.problems.get("rastrigin", 5)
counters: Any = [0] * (NFEV + 40)


def simulator(x: np.ndarray) -> float:
    counters[PHASE] = PHASES.index("an evaluation")
    time.sleep(0.0002)
    value = float(np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10))
    # Python looks for signals at calls and loops, so none comes between the count and the return.
    counters[PHASE] = 0
    counters[EVALUATIONS] += 1
    return value


def search(job: str, folder: str | None = None) -> jaxde.Result:
    fun = jaxde.host(simulator, tag="1") if job.startswith("host") else PROBLEM.fun
    return jaxde.minimize(fun, PROBLEM.bounds, checkpoint=folder, progress=False, **JOBS[job])


def watch(owner: type, name: str, phase: str) -> None:
    real = getattr(owner, name)

    def watched(*args: Any, **kwargs: Any) -> Any:
        before, counters[PHASE] = counters[PHASE], PHASES.index(phase)
        try:
            return real(*args, **kwargs)
        finally:
            counters[PHASE] = before

    setattr(owner, name, watched)


def count_blocks() -> None:
    """Counts what the kernels have made, apart from what jaxde keeps of it."""
    enter = lanes.Driver._enter

    def counting(call: Callable[..., kernel.Report]) -> Callable[..., kernel.Report]:
        def counted(*args: Any) -> kernel.Report:
            counters[PHASE] = PHASES.index("a block")
            report = call(*args)
            jax.block_until_ready(report.runs)
            counters[PHASE] = 0
            counters[BLOCKS_MADE] += 1
            return report

        return counted

    def entered(driver: Any, worker: int, used: Any, block: Any, running: np.ndarray) -> None:
        counters[BLOCKS_ENTERED] += 1
        nfev = jax.tree.unflatten(jax.tree.structure(driver.layout), block.outcomes.leaves).nfev
        for run, count in zip(block.runs.tolist(), nfev.tolist(), strict=True):
            if run >= 0:
                counters[NFEV + run] = count
        enter(driver, worker, used, block, running)

    lanes.Driver._enter = entered
    for kind in (kernel.Kernel, stepped.SteppedKernel):
        kind.__call__ = counting(kind.__call__)


def set_handlers(interrupt: Callable[..., object], terminate: Any) -> None:
    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, terminate)


def one_call(job: str, folder: str, has_handler: bool, is_cold: bool) -> dict[str, object]:
    kept = shelf._shelves
    if is_cold:
        shelf._shelves = collections.OrderedDict()
    try:
        set_handlers(
            signal.default_int_handler, (lambda *_: sys.exit(1)) if has_handler else signal.SIG_DFL
        )
        print("{}", flush=True)
        digest = search(job, folder).digest
        set_handlers(lambda *_: None, lambda *_: None)  # for a signal that comes too late
        return {"digest": digest}
    except (KeyboardInterrupt, SystemExit) as error:
        return {"raised": type(error).__name__}
    finally:
        shelf._shelves = kept


if __name__ == "__main__":
    # Short blocks and frequent saves, so that many signals meet a save or the end of a block.
    lanes.BLOCK_SECONDS, checkpoint.SAVE_SECONDS, checkpoint._SAVE_RATIO = 0.02, 0.02, 3
    os.environ["JAXDE_CACHE_DIR"] = ""  # so that a cold call compiles
    watch(kernel.Kernel, "__init__", "tracing")
    watch(compiler.Compilation, "result", "compiling")
    watch(checkpoint.Checkpoint, "save", "a save")
    count_blocks()
    shared, is_warm = memoryview(np.memmap(sys.argv[1], np.int64)), False
    for line in sys.stdin:
        order = json.loads(line)
        if not (is_warm or order["is_cold"]):
            search(order["job"])
            is_warm = True
        counters = shared
        print(json.dumps(one_call(**order)), flush=True)
        counters = list(shared)
