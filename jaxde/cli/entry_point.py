"""`main`: runs a command, and turns its warnings and errors into short messages."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from jaxde import signals
from jaxde.cli import commands, compilation_cache
from jaxde.cli.arguments import join_negative_values, parser
from jaxde.cli.commands import complain
from jaxde.engine import cache
from jaxde.problems import user_errors


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not compilation_cache.handles(str(message)):
        complain(f"warning: {message}")


def _run(options: argparse.Namespace, owns_process: bool) -> int:
    folder = None
    if owns_process:
        if options.action is not commands.verify:  # it must test the compiler, not a cache
            folder = compilation_cache.turn_on()
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        with signals.OutsideJax():
            return options.action(options)
    except signals.Terminated:  # the process has outlived the signal itself
        return 143
    except SystemExit as error:
        raise ValueError(f"your function called sys.exit({error.code!r})") from error
    finally:
        if folder is not None:
            cache.prune(folder, compilation_cache.ENTRIES)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status.

    The status is 0 on success, 1 if a cell failed or the bits differ, 2 for bad input or another
    error, 130 after Ctrl-C, 141 if the output was closed, and 143 after SIGTERM. Set
    JAXDE_TRACEBACK to have errors raised with their traceback.

    Args:
        arguments: the words after `jaxde`. By default they come from `sys.argv`. Only then are
            settings of the whole process changed, such as JAX's compilation cache.
    """
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("always", "Error .* persistent compilation cache")
            words = sys.argv[1:] if arguments is None else arguments
            options = parser().parse_args(join_negative_values(words))
            return _run(options, owns_process=arguments is None)
    except KeyboardInterrupt:
        complain("interrupted; a study or a checkpoint resumes with the same command")
        return 130
    except BrokenPipeError:
        return 141
    except Exception as error:
        if user_errors.wants_traceback():
            raise
        is_ours = isinstance(error, ValueError | TypeError | OSError)
        complain(user_errors.in_one_line(error, named=not is_ours))
        return 2
