"""Functions in a user's Python file."""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxde import checks


def names_a_file(reference: str) -> bool:
    """Whether this is meant as "file.py:name", and not as the name of a built-in problem."""
    return ":" in reference or reference.endswith(".py")


def load_function(reference: str, folder: Path = Path()) -> Callable[..., Any]:
    """Runs the file of "file.py:name" and returns that function. It may import files beside it."""
    file, colon, name = reference.rpartition(":")
    if not (colon and file and name):
        raise ValueError(f"{reference!r} must name a file and a function, as in model.py:loss")
    path = (folder / Path(file).expanduser()).resolve()
    spec = importlib.util.spec_from_file_location(f"_jaxde_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"there is no Python file {folder / file}")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        # Compile the source, because cached bytecode misses an edit made within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except SystemExit as error:
        raise ValueError(
            f"{file} cannot be used: it calls sys.exit({error.code!r}) while it is loaded. "
            'Put what it does as a script under `if __name__ == "__main__":`'
        ) from error
    except Exception as error:
        raise ValueError(f"{file} cannot be run: {type(error).__name__}: {error}") from error
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    return functions.get(name) or functions[checks.choice(f"function of {file}", name, functions)]
