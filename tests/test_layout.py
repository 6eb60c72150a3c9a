import ast
import graphlib
import re

import pytest
from helpers import ROOT

pytestmark = pytest.mark.quick

ORDER = """version source aliases checks signals files numerics inputs outcome migrations operators
algorithms recorders polish run descents auto problems results options store engine solve minimize
fit analysis study papers scipy verification __init__ cli __main__""".split()
FILES = {
    path.relative_to(ROOT).with_suffix("").parts: path for path in (ROOT / "jaxde").rglob("*.py")
}


def imports(path):
    """Each name that a file imports anywhere, under `TYPE_CHECKING` too, as a tuple of parts."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (tuple((prefix + alias.name).split(".")) for alias in node.names)


def file_of(name):
    """The file that defines an imported name, or the module itself."""
    guesses = name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__")
    return next(guess for guess in guesses if guess in FILES)


def ours(path):
    return {file_of(name) for name in imports(path) if name[0] == "jaxde"}


def test_imports_flow_one_way_between_folders():
    for own, path in FILES.items():
        for other in ours(path):
            assert ORDER.index(other[1]) <= ORDER.index(own[1]), (own, other)


def test_no_files_import_each_other_in_a_circle():
    graph = {own: ours(path) for own, path in FILES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_no_private_jax_name_is_imported():
    for path in FILES.values():
        for package, *parts in imports(path):
            assert package != "jax" or not any(part.startswith("_") for part in parts), path


def test_the_drivers_know_no_stage_and_nothing_of_the_default():
    for own, path in FILES.items():
        for other in ours(path) if own[1] in ("engine", "store", "minimize", "solve") else ():
            assert other[1] not in ("auto", "descents")
            assert other[1:] not in {("run", "episode"), ("run", "polish")}


def test_algorithms_hold_no_hints_to_the_compiler():
    for path in (ROOT / "jaxde" / "algorithms").glob("*.py"):
        assert not re.search(r"materialize|split_loop|fence|flush|prepare", path.read_text("utf-8"))
