"""What each command does. Each takes the parsed arguments, and returns the exit status.

A command has its function's name, and the function's docstring is its line in `jaxde --help`.
"""

import argparse
import csv
import inspect
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxde
from jaxde import checks, signals
from jaxde.inputs.objectives import python_code
from jaxde.problems.user_file import load_function, names_a_file
from jaxde.results.result import columns

if TYPE_CHECKING:
    from jaxde.study import Results


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options among `names` that the user gave, so the rest keep the library's defaults."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _show(results: "Results") -> int:
    """Prints a study's findings and failures, and returns the exit status."""
    print((results.folder / "findings.txt").read_text("utf-8"))
    print(f"The report is {results.folder / 'report.html'}")
    for failure in results.failures:
        complain(f"no result for {failure}")
    return 1 if results.failures else 0


def reproduce(options: argparse.Namespace) -> int:
    """run a paper's experiments, and set the results beside the published ones"""
    from jaxde.papers import PAPERS

    name = checks.choice("paper", options.paper, PAPERS)
    selection = _given(options, "algorithms", "functions", "dims", "reading")
    if unknown := selection.keys() - inspect.signature(PAPERS[name].study).parameters.keys():
        flag = min(unknown)
        papers = "tvrdik2007 and zaharie2003" if flag == "reading" else "tvrdik2007"
        raise ValueError(f"--{flag} is for {papers} only")
    folder = options.out or Path("results", name)
    study = PAPERS[name].study(**_given(options, "runs", "seed"), **selection)
    return _show(jaxde.study.run(study, folder))


def study(options: argparse.Namespace) -> int:
    """run a study file, and write its tables and report"""
    return _show(jaxde.study.run(jaxde.study.read(options.file), options.out))


def report(options: argparse.Namespace) -> int:
    """rebuild a folder's tables and report, without a search"""
    from jaxde.papers import PAPERS
    from jaxde.study.report import write_with

    results = jaxde.study.load(options.folder)
    paper = PAPERS.get(results.manifest["protocol"].get("paper"))
    write_with(results, paper.report if paper else None)
    return _show(results)


def export(options: argparse.Namespace) -> int:
    """write a study's runs for cocopp or IOHanalyzer"""
    results = jaxde.study.load(options.folder)
    print(*jaxde.study.export(results, options.out, options.format), sep="\n")
    return 0


def verify(options: argparse.Namespace) -> int:
    """check that this machine gives the stored bits"""
    from jaxde.verification import check

    return 0 if check.verify(options.dtype) else 1


def minimize(options: argparse.Namespace) -> int:
    """minimise a function in a Python file, or a built-in problem"""
    bounds, dim = options.bounds, options.dim
    if dim is None and bounds and len(bounds) > 1:
        dim = len(bounds)
    if names_a_file(options.objective):
        fun = load_function(options.objective)
        if bounds is None or dim is None:
            raise ValueError("a function from a file needs its box, as in --bounds=-5:5 --dim 3")
    else:
        if dim is None and jaxde.problems.fixed_dim(options.objective) is None:
            raise ValueError(f"{options.objective} needs --dim, the number of variables")
        problem = jaxde.problems.get(options.objective, dim)
        fun, bounds, dim = problem.fun, bounds or list(problem.bounds), problem.dim
    dim = checks.count("--dim", dim, 1, 1_000_000)
    if len(bounds) not in (1, dim):
        raise ValueError(f"--bounds has {len(bounds)} pairs for {dim} variables")
    names = "runs seed max_evals max_seconds ftol target algorithm dtype checkpoint restarts polish"
    if options.tag is not None and not options.host:
        raise ValueError("--tag is for a function with --host")
    if options.host:
        fun = jaxde.host(fun, tag=options.tag or python_code.BY_CODE)
    if options.csv is not None:
        _check_writable(options.csv)
    with signals.Held(saves=True):  # until the result is written
        try:
            result = jaxde.minimize(
                fun, bounds * (dim // len(bounds)), **_given(options, *names.split())
            )
        except BaseException as error:
            so_far = getattr(error, "jaxde_result", getattr(error, "result", None))
            if isinstance(so_far, jaxde.Result) and np.any(so_far.nfev):
                _report(so_far, options)
            raise
        _report(result, options)
    return 0


def _check_writable(path: Path) -> None:
    """Before the search, which may take long."""
    if path.is_dir():
        raise ValueError(f"--csv needs a file, and {path} is a folder")
    if not (path.parent.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)):
        raise ValueError(f"--csv cannot write {path}: its folder is missing or read-only")


def _report(result: jaxde.Result, options: argparse.Namespace) -> None:
    try:
        print(json.dumps(_as_json(result)) if options.json else result, flush=True)
    finally:
        if options.csv is not None:
            table = columns(result)
            with open(options.csv, "w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(table)
                writer.writerows(zip(*(column.tolist() for column in table.values()), strict=True))


def _as_json(result: jaxde.Result) -> dict[str, object]:
    """Strict JSON, in which a number that is not finite is null."""
    fields: tuple[str, ...] = ("x", "fun", "nfev", "nit", "success", "on_bound")
    fields += ("stderr", "covariance", "dof") if result.stderr is not None else ()
    arrays = {name: np.asarray(getattr(result, name)) for name in fields}
    plain = {name: np.ma.masked_invalid(a).tolist() for name, a in arrays.items()}
    plain["status"] = np.array([status.name for status in jaxde.Status])[result.status].tolist()
    return plain | {k: getattr(result, k) for k in ("message", "portable", "digest", "origin")}


def complain(message: str) -> None:
    """Prints a message on one line of the standard error."""
    print("jaxde:", " ".join(str(message).split()), file=sys.stderr)
