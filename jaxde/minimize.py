"""`minimize`: many runs of one search."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxde import checks, options, signals
from jaxde.algorithms import registry
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.aliases import AnyArray, PyTree
from jaxde.engine import hardware, supervisor
from jaxde.engine import progress as progress_bar
from jaxde.engine.execution import Execution
from jaxde.inputs.objectives import labels, recompilations, residuals
from jaxde.inputs.objectives.functions import UNDER_JIT
from jaxde.inputs.run_args import as_arrays, count_runs, lengths_by_run
from jaxde.inputs.space.by_run import Region
from jaxde.numerics.random import seed_words
from jaxde.polish.options import Polish
from jaxde.recorders import built_in
from jaxde.recorders.recorder import Recorder
from jaxde.results import remarks
from jaxde.results.result import Result
from jaxde.run.job import Job
from jaxde.store.checkpoint import earlier_budgets

_LACKS_FLOAT64 = "the device has no float64. For that, pass devices='cpu'"
_recompilations = recompilations.Recompilations()


def minimize(
    fun: Callable[..., Any],
    bounds: PyTree,
    *,
    args: Sequence[PyTree] = (),
    run_args: Sequence[PyTree] = (),
    runs: int | None = None,
    seed: int | np.integer | AnyArray = 0,
    first_run: int = 0,
    algorithm: str | Algorithm = "auto",
    max_evals: int | None = None,
    ftol: float | None = None,
    target: ArrayLike | None = None,
    x0: PyTree = None,
    run_x0: PyTree = None,
    constraints: Any = (),
    integrality: PyTree = None,
    restarts: bool = False,
    polish: Any = False,
    record: str | Recorder | Sequence[str | Recorder] | None = (),
    dtype: DTypeLike | None = None,
    portable: bool | str = "auto",
    batch_size: int | None = None,
    devices: jax.Device | Sequence[jax.Device] | str | int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[int, int], None] | None = None,
    callback: Callable[[Result], object] | None = None,
    max_seconds: float | None = None,
) -> Result:
    """Minimises `fun` over a box by differential evolution, once or `runs` times.

    Run i depends on the seed, i, the problem and the algorithm's options, and on nothing else.
    `minimize` cannot be traced; under `jit`, `vmap` or `grad`, use `solve`.

    Args:
        fun: `fun(x, *run_args_of_this_run, *args)`, a scalar for one point, in `jax.numpy`;
            `jaxde.residuals(fun)` for least squares; `jaxde.noisy(fun)` if it needs a key; or
            `jaxde.host(fun)` for any other code.
        bounds: (low, high) pairs, a (D, 2) array, SciPy's `Bounds`, or `jaxde.Box(low, high)`.
            With a dict of pairs, `fun` gets a dict in that order, and a plain number in it fixes
            that variable. `jaxde.Log(low, high)` may stand for a pair. A (runs, D, 2) array gives
            each run its box.
        args: pytrees that all runs share. New values compile nothing new.
        run_args: pytrees with a leading run axis; the i-th run of this call gets slice i.
        runs: how many runs; None makes one, with no run axis in the result.
        seed: a whole number below 2**64, or a threefry key.
        first_run: the index of the first run, to redo one run or to split a job.
        algorithm: a name, or an object from `jaxde.algorithms`, whose numbers may have a run axis.
        max_evals: the budget of each run, by default 20000 D. It is never exceeded.
        ftol: stop when max f - min f < ftol. 0 never stops; None is the algorithm's own rule.
        target: stop when the best value is at most this. Each run may have its own.
        x0: one point, or several, for the first population.
        run_x0: the same with a leading run axis, in place of `x0`.
        constraints: functions that must be <= 0, `jaxde.Constraint`s or SciPy's constraints.
        integrality: a mask of the integer variables, or with named bounds their names.
        restarts: start afresh after each convergence, until the budget or the target is reached.
        polish: True for bounded L-BFGS at the end; or an optax optimiser, or a `jaxde.Polish`.
        record: names from `jaxde.recorders`, or recorders.
        dtype: float32 or float64. By default float64 where the device has it, else float32.
        portable: whether to rewrite `fun` for equal bits everywhere; "auto" does so where it can.
        batch_size: runs per `vmap`, or fewer if the memory is short. By default it is chosen.
        devices: JAX devices, a platform's name or a count. By default all of JAX's default
            platform; but a host objective, and a small job that is portable, run on the CPU.
        checkpoint: a folder. The same call again goes on where it stopped, also with more
            runs or a larger `max_evals`. `jaxde.load` reads it.
        progress: True or False for a bar, or a function of the runs done and their total.
            By default a bar appears after two seconds, on a terminal or in a notebook.
        callback: gets the `Result` so far, between blocks of generations or after each one of a
            host objective. A true value stops the job. Watching changes no bit.
        max_seconds: stops the job this long after the call, once a compilation or an evaluation
            under way has ended. Runs that are cut short have the status `STOPPED`.

    Returns:
        A `Result` of NumPy arrays. `x` is the best point and `fun` its value, `nfev` counts the
        evaluations, and `success`, `status` and `message` say how the run ended. With `runs`,
        `run_args` or a swept option, each array has the run axis first, and `best` is the best run.
        An error during the search, Ctrl-C and `SystemExit` carry the one so far as `result`.

    Example:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxde.minimize(bowl, [(-5, 5)] * 2, runs=3, algorithm="der")
        >>> result.x.shape
        (3, 2)
        >>> result.best.x.round(2)
        array([1., 1.])
    """
    deadline = supervisor.deadline_after(max_seconds)
    execution: Execution | None = None

    def latest() -> Result | None:
        """For a signal that comes before the search, or after its result was made."""
        return execution.latest if execution else None

    with (
        supervisor.attaching(latest, KeyboardInterrupt, SystemExit),
        signals.Held(saves=checkpoint is not None),
        contextlib.ExitStack() as intake,
    ):
        may_move, devices = devices is None, hardware.resolve_devices(devices)
        intake.enter_context(hardware.by_default(hardware.cpu()))
        if checks.is_traced(
            (jax.device_put(0), bounds, args, run_args, seed, x0, run_x0, algorithm)
        ):
            raise TypeError(UNDER_JIT)
        folder = None if checkpoint is None else Path(checkpoint).expanduser()
        algorithm = registry.resolve(algorithm)
        functions = options.functions_for(algorithm, fun, constraints, args)
        by_run = {"run_args": run_args, "run_x0": run_x0, "target": target}
        labels.require_paired(
            {k: v for item in by_run.items() for k, v in labels.of(*item).items()}
        )
        run_args = as_arrays(options.argument_tuple("run_args", run_args), functions.on_host)
        functions = dataclasses.replace(functions, run_args=run_args)
        record, region = built_in.resolve(record), Region(bounds, integrality, x0, run_x0)
        lengths = lengths_by_run(target, record) | region.lengths()
        count = count_runs(runs, functions.run_args, algorithm, lengths)
        first_run = checks.count("first_run", first_run, 0, 2**64 - (count or 1))
        words, portable = seed_words(seed), options.portable_option(portable)
        polish = Polish.of(polish)
        batch_size = None if batch_size is None else checks.count("batch_size", batch_size, 1)
        progress_bar.check(progress)
        supervisor.check_callback(callback)
        dtypes = hardware.float_types(dtype, devices[0])

        if functions.on_host:
            space, objective = region.space(dtypes[0]), None
        else:
            space, objective = functions.take_in(
                region.space, dtypes, portable, options.gradient_option(functions, polish)
            )
            if dtype is None and dtypes[0] == np.float32:
                functions.require_float32_suits(objective, _LACKS_FLOAT64)
            _recompilations.note(objective.value)
        host = functions.host(space) if functions.on_host else None
        task_with = functools.partial(
            options.make_task,
            objective,
            space,
            region.starting_points(space),
            constrained=bool(functions.constraints),
            algorithm=algorithm,
            ftol=ftol,
            target=target,
            restarts=restarts,
            polish=polish,
            record=record,
            has_runs=True,
            host=host.nature if host else None,
        )
        with jax.enable_x64(space.low.dtype == np.float64):
            task = task_with(max_evals=max_evals)
            earlier = earlier_budgets(folder, int(task.max_evals)) if folder else ()
            tasks = [*(task_with(max_evals=budget) for budget in earlier), task]
            jobs = [
                Job(each, host, np.asarray(words), first_run, count or 1, earlier[:level])
                for level, each in enumerate(tasks)
            ]
            about = {"runs": count} | remarks.on_variables(bounds, space)
            about |= remarks.on_data(objective, run_args=run_args, args=functions.args)
            about |= remarks.on_residuals(terms := residuals.inside(fun), task)
            execution = Execution(jobs, about, portable, devices, may_move, batch_size)
            execution.is_empty = getattr(terms, "is_empty", execution.is_empty)
            execution.may_underflow = functions.may_underflow(objective, space)
        intake.close()
        return execution.run(folder, progress, callback, deadline)
