"""The default search on an accelerator: what each stage costs, and how often it waits.

usage: python experiments/accelerators/stages.py > experiments/accelerators/stages.txt

Each job runs on the CPU, driven as it would be on an accelerator, which counts its round trips and
steps. The kernel of each stage that it uses is then compiled for an A100. No GPU is needed.
"""

import collections
import contextlib
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import rounding
import traffic
from chip import compile_for_a100

import jaxde
from jaxde.auto.contest import Contest
from jaxde.engine import hardware, kernel, lanes, traces
from jaxde.run.loop import stride_on
from jaxde.study.document import aligned

sys.path.append(str(Path(__file__).parents[1] / "fits"))
import curves

RUNS = 4096
STRIDE = stride_on("cuda")
COLUMNS = ["job", "stage", "round trips", "steps", "kernels", "bytes", "inner loops", "faults"]


def jobs():
    data = curves.bootstrap(RUNS)
    box, options = data.bounds, {"batch_size": RUNS, "progress": False}
    squares = lambda p, x, y: jnp.sum((data.model(p, x) - y) ** 2)  # noqa: E731
    yield "fit", lambda: jaxde.fit(data.model, box, **data.data, **options)
    yield "sum", lambda: jaxde.minimize(squares, box, run_args=(data.x, data.y), **options)
    ripples = lambda x: jnp.sum(x**2 - jnp.cos(5 * (x + jnp.roll(x, 1))))  # noqa: E731
    rugged = options | {"runs": RUNS, "max_evals": 5000}
    yield "rugged", lambda: jaxde.minimize(ripples, [(-5, 5)] * 3, **rugged)


def followed(job):
    """By stage: the function and the shapes of its kernel, and the steps of each of its blocks."""
    programs, blocks, names = {}, collections.defaultdict(list), {}
    trace, call, start = kernel.Kernel._trace, kernel.Kernel.__call__, lanes.Driver.run

    def traced(self, job, layout):
        with mock.patch.object(self.spread, "compile", wraps=self.spread.compile) as compile_it:
            trace(self, job, layout)
        programs[self.stage] = compile_it.call_args.args[:2]

    def called(self, *args):
        report = call(self, *args)
        blocks[self.stage].append(int(np.max(report.steps)))
        return report

    def started(self):
        task = self.job.task
        names.update(zip(lanes.stages(task), Contest(task).methods, strict=False))
        self._may_yield = False
        start(self)

    patches = [
        (kernel.Kernel, "_trace", traced),
        (kernel.Kernel, "__call__", called),
        (lanes.Driver, "run", started),
        (kernel, "stride_on", lambda platform: STRIDE),
        (traces, "folder", lambda: None),
        (hardware, "cores", lambda: 1),
        (lanes, "BLOCK_SECONDS", 1e4),  # an accelerator would end these blocks in time
    ]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        job()
    for stage, steps in blocks.items():
        yield names[stage].name.lower() if stage in names else "errors", *programs[stage], steps


def main():
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    rows, is_right = [COLUMNS], True
    for label, job in jobs():
        for name, fun, shapes, steps in followed(job):
            compiled = compile_for_a100(fun, *shapes)
            kernels, moved, loops = traffic.of_a_step(compiled.hlo, STRIDE if any(steps) else None)
            counts = len(steps), sum(steps), kernels, moved / RUNS, loops
            faults = sum(rounding.examine(compiled.ptx).faults.values())
            is_right &= not faults
            rows.append([label, name, *(f"{count:,.0f}" for count in (*counts, faults))])
    print(f"Compiled for an A100 by JAX {jax.__version__}: {RUNS:,} runs in float64. Not run.")
    print("Kernels and inner loops are per step, and bytes per step and run.")
    print(f"The host is waited for every {STRIDE} steps, and at each test of an inner loop.\n")
    print(aligned(rows))
    return 0 if is_right else 1


if __name__ == "__main__":
    sys.exit(main())
