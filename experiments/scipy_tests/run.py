"""Runs SciPy's own tests of differential_evolution against the drop-in, where SciPy installed them.

python experiments/scipy_tests/run.py
"""

import inspect
import os
import re
import sys
from pathlib import Path

import pytest
import scipy
from scipy.optimize.tests import test__differential_evolution as suite

from jaxde.scipy import differential_evolution


class Swap:
    """Keeps the tests whose source calls the function, and gives them ours."""

    def __init__(self) -> None:
        self.outcomes: dict[str, str] = {}

    def pytest_collection_modifyitems(self, items: list) -> None:
        calls = re.compile(r"(?<!test_)differential_evolution[(,]")
        items[:] = [item for item in items if calls.search(inspect.getsource(item.function))]
        for item in items:
            item.module.differential_evolution = differential_evolution

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call" or report.outcome != "passed":
            self.outcomes[report.nodeid.split("::")[-1]] = report.outcome


if __name__ == "__main__":
    swap = Swap()
    os.environ["SCIPY_XSLOW"] = "1"
    options = ["-q", "--tb=short", "-c", os.devnull, "-p", "no:cacheprovider", "--disable-warnings"]
    pytest.main([suite.__file__, *options, *sys.argv[1:]], plugins=[swap])
    passed = list(swap.outcomes.values()).count("passed")
    lines = [f"SciPy {scipy.__version__}: {passed} of {len(swap.outcomes)} tests pass", ""]
    lines += [f"{outcome} {name}" for name, outcome in swap.outcomes.items()]
    Path(__file__).with_name("results.txt").write_text("\n".join(lines) + "\n")
    print(lines[0])
