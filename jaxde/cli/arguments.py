"""The parser of the command line, with every flag and its help."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jaxde
from jaxde.cli import commands


class _Parser(argparse.ArgumentParser):
    """Raises on bad arguments, so that `main` reports them like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _count(text: str) -> int | float:
    """Reads a count, such as 100 or 1e5. The library checks that it is whole and in range."""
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
    """The parser of all commands. The `action` of its result is the function to run."""
    root = _Parser(prog="jaxde", description=jaxde.__doc__, allow_abbrev=False)
    root.add_argument("--version", action="version", version=f"jaxde {jaxde.__version__}")
    subparsers = root.add_subparsers(required=True, metavar="COMMAND")

    def command(action: Callable[[argparse.Namespace], int]) -> Callable[..., argparse.Action]:
        """Adds a command with the function's name and docstring, and returns `add_argument`."""
        name, about = action.__name__, action.__doc__
        sub = subparsers.add_parser(name, help=about, description=about, allow_abbrev=False)
        sub.set_defaults(action=action)
        return sub.add_argument

    add = command(commands.reproduce)
    add("paper", help="tvrdik2007, montgomery2009 or zaharie2003")
    add("--runs", type=_count, help="runs per cell; the paper's number by default")
    add("--seed", type=_count, help="the seed of all cells; 0 by default")
    add("--out", type=Path, help="the folder; results/PAPER by default")
    add("--algorithms", type=_names, help="tvrdik2007 only: a subset, such as debr18,der")
    add("--functions", type=_names, help="tvrdik2007 only: a subset, such as sphere,ackley")
    add("--dims", type=_counts, help="tvrdik2007 only: dimensions, such as 2,5")
    add("--reading", help="tvrdik2007 and zaharie2003: follow the tables (the default) or the text")

    add = command(commands.minimize)
    add(
        "objective",
        metavar="FILE.py:NAME|PROBLEM",
        help="a function in a file, such as model.py:loss, or a built-in problem, such as sphere",
    )
    add("--bounds", type=_pairs, help="--bounds=-5:5 for all variables, or a pair for each")
    add("--dim", type=_count, help="the number of variables")
    add("--runs", type=_count, help="the number of independent runs; one by default")
    add("--seed", type=_count, help="a whole number that fixes the result; 0 by default")
    add("--max-evals", type=_count, help="the budget of each run; 20000 per variable by default")
    add("--max-seconds", type=float, help="stop after this long, and print the best so far")
    add("--ftol", type=float, help="stop when max f - min f is below this; 0 turns the rule off")
    add("--target", type=float, help="stop when the best value is at most this")
    add("--algorithm", help="a name, such as debr18 or lshade; auto by default")
    add("--dtype", help="float64 or float32")
    add("--checkpoint", type=Path, help="a folder for progress; the same command resumes it")
    add("--restarts", action="store_true", help="start afresh after each convergence")
    add("--polish", action="store_true", help="finish with bounded L-BFGS")
    add("--host", action="store_true", help="the function is NumPy or plain Python")
    add("--tag", help="with --host: names its version in a checkpoint, in place of a hash")
    add("--json", action="store_true", help="print the whole result as JSON")
    add("--csv", type=Path, metavar="FILE", help="also write a table with a row for each run")

    add = command(commands.study)
    add("file", type=Path, metavar="STUDY.toml", help="the algorithms, problems and stop rules")
    add("--out", type=Path, required=True, help="the folder; the same command resumes it")

    add = command(commands.report)
    add("folder", type=Path, metavar="DIR", help="a folder that study or reproduce has written")

    add = command(commands.export)
    add("folder", type=Path, metavar="DIR", help="a folder that study or reproduce has written")
    add("--format", required=True, help="coco for cocopp, or ioh for IOHanalyzer and iohinspector")
    add("--out", type=Path, required=True, help="it gets a folder for each algorithm")

    add = command(commands.verify)
    add("--dtype", help="float32 or float64 alone, in half the time")
    return root


def join_negative_values(arguments: Sequence[str]) -> list[str]:
    """Turns `--bounds -5:5` into `--bounds=-5:5`, since argparse would take -5:5 for a flag."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-[\d.]", word):
            word = f"{words.pop()}={word}"
        words.append(word)
    return words
