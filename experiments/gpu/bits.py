"""`make run`'s job, whose cells must have the CPU's digests, and `jaxde verify`.

These mostly wait for the compiler, so they run side by side, and their times are only rough.
"""

import collections
import concurrent.futures
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import rows

import jaxde

MAKEFILE = Path(__file__).resolve().parents[2] / "Makefile"
SMALL_STUDY = ["--algorithms", "der", "--functions", "sphere,ackley", "--dims", "2", "--runs", "4"]
SMALL_VERIFY = """
import sys
from jaxde import cli
from jaxde.verification import cases
every = cases.searches
cases.searches = lambda devices: {"divisions": every(devices)["divisions"]}
cases.OPERATIONS = dict(list(cases.OPERATIONS.items())[:5])
sys.exit(cli.main(sys.argv[1:]))
"""


def python(*arguments: str, **environment: str) -> subprocess.Popen[str]:
    environment |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # they share the GPU
    command, env = [sys.executable, *arguments], os.environ | environment
    return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)


def study(name: str, **environment: str) -> dict[tuple[str, str, int], str]:
    """The digests of the cells that were finished, even if the time runs out."""
    words = re.search(r"/jaxde (reproduce .*)", MAKEFILE.read_text("utf-8"))[1].split()
    words += SMALL_STUDY if rows.is_small() else []
    cache = f"{os.environ['JAXDE_CACHE_DIR']}/{name}-cache"
    started, row = time.monotonic(), {"case": "make run", "who": f"jaxde, {name}"}
    process = python("-m", "jaxde", *words, "--out", name, JAXDE_CACHE_DIR=cache, **environment)
    try:
        process.communicate(timeout=rows.seconds_left() - 5)
    except subprocess.TimeoutExpired:
        process.kill()
    if status := process.wait():
        row["fault"] = f"it ended with status {status}: see log.txt"
    row["first_s"] = time.monotonic() - started
    manifest = json.loads(Path(name, "study.json").read_text("utf-8"))
    paths = {
        (cell["algorithm"], cell["function"], cell["dim"]): Path(name, "cells", f"{cell['id']}.npz")
        for cell in manifest["cells"]
    }
    cells = {key: jaxde.load(path) for key, path in paths.items() if path.exists()}
    places = collections.Counter(cell.origin["device"] for cell in cells.values())
    rows.write(**row, note=", ".join(f"{n} cells on {place}" for place, n in places.items()))
    return {key: cell.digest for key, cell in cells.items()}


def verify(dtype: str) -> None:
    command = ["-c", SMALL_VERIFY] if rows.is_small() else ["-m", "jaxde"]
    started, case, agreeing = time.monotonic(), f"jaxde verify, {dtype}", 0
    process = python(*command, "verify", "--dtype", dtype)
    for line in map(str.strip, process.stdout):
        print(line)
        agreeing += line.startswith("same")
        if line.startswith("DIFFERS"):
            rows.write(case=case, fault=line)
        elif line.startswith("jaxde ") and dtype == "float64":
            rows.write(case="machine", note=line)
    row = {"first_s": time.monotonic() - started, "note": f"{agreeing} verdicts of 'same'"}
    rows.write(case=case, **row, **({"fault": "see log.txt"} if process.wait() else {}))


def main() -> None:
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        default = pool.submit(study, "default")
        cpu = pool.submit(study, "cpu", JAX_PLATFORMS="cpu")
        verdicts = pool.map(verify, ["float64", "float32"])
        found, expected = default.result(), cpu.result()
        both = found.keys() & expected.keys()
        wrong = sorted(key for key in both if found[key] != expected[key])
        note = f"{len(both) - len(wrong)} of {len(both)} cells have the CPU's digest"
        rows.write(case="make run", note=note, **({"fault": f"{wrong} differ"} if wrong else {}))
        list(verdicts)


if __name__ == "__main__":
    main()
