import ast
import re

import pytest
from helpers import ROOT

pytestmark = pytest.mark.quick

ORDER = """version source aliases moved checks signals files numerics space operators core
algorithms objectives recorders descent search policies problems jobs differentiable identity batch
analysis study papers scipy verification __init__ cli __main__""".split()


def test_imports_flow_one_way_and_use_no_private_jax_names():
    for path in (ROOT / "jaxde").rglob("*.py"):
        own = ORDER.index(path.relative_to(ROOT / "jaxde").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    package, *parts = (prefix + alias.name).split(".")
                    if package == "jaxde":
                        assert ORDER.index(parts[0] if parts else "__init__") <= own, (path, parts)
                    elif package == "jax":
                        assert not any(part.startswith("_") for part in parts), path


def test_algorithms_hold_no_hints_to_the_compiler():
    for path in (ROOT / "jaxde" / "algorithms").glob("*.py"):
        assert not re.search(r"materialize|split_loop|fence|flush|prepare", path.read_text("utf-8"))
