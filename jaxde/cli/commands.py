"""The command line."""

import argparse
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import jaxde
from jaxde import checks
from jaxde.cli import compilation_cache
from jaxde.identity import python_code
from jaxde.problems.user_file import load_function, names_a_file


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _count(text: str) -> int | float:
    """The library checks the range, and whether 1e5 is whole."""
    try:
        return int(text) if text.strip().isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _names(text: str) -> list[str]:
    return [name for name in text.split(",") if name.strip()]


def _counts(text: str) -> list[int | float]:
    return [_count(name) for name in _names(text)]


def _pairs(text: str) -> list[tuple[float, float]]:
    try:
        return [(float(low), float(high)) for low, high in (p.split(":") for p in text.split(","))]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH or LOW:HIGH,LOW:HIGH") from None


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="jaxde", description=jaxde.__doc__, allow_abbrev=False)
    root.add_argument("--version", action="version", version=f"jaxde {jaxde.__version__}")
    commands = root.add_subparsers(required=True, metavar="COMMAND")

    def command(action: Any) -> Any:
        name, about = action.__name__.lstrip("_"), action.__doc__
        sub = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        sub.set_defaults(action=action)
        return sub.add_argument

    add = command(_reproduce)
    add("paper", help="tvrdik2007, montgomery2009 or zaharie2003")
    add("--runs", type=_count, help="per cell; the paper's number by default")
    add("--seed", type=_count)
    add("--out", type=Path, help="the folder; results/PAPER by default")
    add("--algorithms", type=_names, help="tvrdik2007: as debr18,der")
    add("--functions", type=_names, help="tvrdik2007: as sphere,ackley")
    add("--dims", type=_counts, help="tvrdik2007: as 2,5")
    add("--reading", help="tvrdik2007: tables (the default) or text")

    add = command(_minimize)
    add("objective", metavar="FILE.py:NAME|PROBLEM")
    add("--bounds", type=_pairs, help="--bounds=-5:5 for all variables, or a pair for each")
    add("--dim", type=_count, help="the number of variables")
    for flag in ("--runs", "--seed", "--max-evals"):
        add(flag, type=_count)
    for flag in ("--ftol", "--target"):
        add(flag, type=float)
    add("--algorithm", help="a name; auto by default")
    add("--dtype", help="float64 or float32")
    add("--checkpoint", type=Path, help="a folder to resume from")
    add("--restarts", action="store_true")
    add("--polish", action="store_true")
    add("--host", action="store_true", help="the function is NumPy or plain Python")
    add("--tag", help="with --host: names its version in a checkpoint, in place of a hash")
    add("--json", action="store_true", help="print the whole result as JSON")

    add = command(_study)
    add("file", type=Path, metavar="STUDY.toml")
    add("--out", type=Path, required=True, help="the folder; the same command resumes it")

    command(_report)("folder", type=Path, metavar="DIR")
    command(_verify)("--dtype", help="float32 or float64 alone, in half the time")
    return root


def _joined(arguments: Sequence[str]) -> list[str]:
    """argparse takes -5:5 and -1e-3 for flags, unless = joins them to theirs."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-[\d.]", word):
            word = f"{words.pop()}={word}"
        words.append(word)
    return words


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _show(results: Any) -> int:
    print((results.folder / "findings.txt").read_text("utf-8"))
    print(f"The report is {results.folder / 'report.html'}")
    for failure in results.failures:
        _complain(f"no result for {failure}")
    return 1 if results.failures else 0


def _reproduce(options: argparse.Namespace) -> int:
    """run a paper's experiments, and set the results beside the published ones"""
    from jaxde.papers import PAPERS

    name = checks.choice("paper", options.paper, PAPERS)
    selection = _given(options, "algorithms", "functions", "dims", "reading")
    if selection and name != "tvrdik2007":
        raise ValueError(f"--{next(iter(selection))} is for tvrdik2007 only")
    study = PAPERS[name].study(**_given(options, "runs", "seed"), **selection)
    return _show(jaxde.study.run(study, options.out or Path("results", name)))


def _study(options: argparse.Namespace) -> int:
    """run a study file, and write its tables and report"""
    return _show(jaxde.study.run(jaxde.study.read(options.file), options.out))


def _report(options: argparse.Namespace) -> int:
    """rebuild a folder's tables and report, without a search"""
    from jaxde.papers import PAPERS
    from jaxde.study.report import write_with

    results = jaxde.study.load(options.folder)
    paper = PAPERS.get(results.manifest["protocol"].get("paper"))
    write_with(results, paper and paper.report)
    return _show(results)


def _verify(options: argparse.Namespace) -> int:
    """check that this machine gives the stored bits"""
    from jaxde.verification.check import verify

    return 0 if verify(options.dtype) else 1


def _minimize(options: argparse.Namespace) -> int:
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
    names = "runs seed max_evals ftol target algorithm dtype checkpoint restarts polish"
    if options.tag is not None and not options.host:
        raise ValueError("--tag is for a function with --host")
    if options.host:
        fun = jaxde.host(fun, tag=options.tag or python_code.BY_CODE)
    result = jaxde.minimize(fun, bounds * (dim // len(bounds)), **_given(options, *names.split()))
    print(json.dumps(_as_json(result)) if options.json else result)
    return 0


def _as_json(result: jaxde.Result) -> dict[str, Any]:
    """Strict JSON, in which a number that is not finite is null."""
    fields = ("x", "fun", "nfev", "nit", "success")
    arrays: dict[str, Any] = {name: np.asarray(getattr(result, name)) for name in fields}
    plain = {name: np.ma.masked_invalid(a).tolist() for name, a in arrays.items()}
    plain["status"] = np.array([status.name for status in jaxde.Status])[result.status].tolist()
    return plain | {k: getattr(result, k) for k in ("message", "portable", "digest", "origin")}


def _complain(message: Any) -> None:
    print("jaxde:", " ".join(str(message).split()), file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not compilation_cache.handles(str(message)):
        _complain(f"warning: {message}")


def _run(options: argparse.Namespace, owns_process: bool) -> int:
    cache = None
    if owns_process:
        if options.action is not _verify:  # which has to test this machine's compiler
            cache = compilation_cache.turn_on()
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        return options.action(options)
    except SystemExit as error:
        raise ValueError(f"your function called sys.exit({error.code!r})") from error
    finally:
        if cache is not None:
            compilation_cache.prune(cache)


def main(arguments: Sequence[str] | None = None) -> int:
    """0: done. 1: a cell failed or the bits differ. 2: bad input. 130: interrupted."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("always", "Error .* persistent compilation cache")
            options = parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
            return _run(options, owns_process=arguments is None)
    except KeyboardInterrupt:
        _complain("interrupted; a study or a checkpoint resumes with the same command")
        return 130
    except BrokenPipeError:
        return 141
    except Exception as error:
        if os.environ.get("JAXDE_TRACEBACK"):
            raise
        is_ours = isinstance(error, ValueError | TypeError | OSError)
        notes = [note for note in getattr(error, "__notes__", []) if note.startswith("raised at")]
        _complain(" ".join([str(error) if is_ours else f"{type(error).__name__}: {error}", *notes]))
        return 2
