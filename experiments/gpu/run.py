"""Measures JAX's default device, which is meant to be a GPU, in under nine minutes.

usage: python experiments/gpu/run.py --out DIR [PART ...] [--seconds LIMIT] [--small]

It runs from a checkout, with no install and no network. DIR gets results.jsonl, with a line for
each figure as soon as it is known, summary.txt and log.txt. A later call adds to them. It exits
with 1 if a part fails or runs out of time, or if bits differ.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rows

HERE = Path(__file__).resolve().parent
SECONDS = {"bits": 175, "searches": 80, "fits": 200, "options": 75}  # 530 in all


def run_part(part: str, seconds: float, small: bool, out: Path, scratch: str) -> None:
    folders = HERE.parents[1], HERE.parent / "speed", HERE.parent / "fits"
    path = os.pathsep.join(map(str, [*folders, *filter(None, [os.environ.get("PYTHONPATH")])]))
    given = {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1", "JAXDE_CACHE_DIR": scratch}
    given |= rows.environment(out, part, time.time() + seconds, small)
    with open(out / "log.txt", "a", encoding="utf-8") as log:
        process = subprocess.Popen(
            [sys.executable, HERE / f"{part}.py"],
            env=os.environ | given,
            cwd=scratch,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = process.wait(seconds)
            fault = f"it ended with status {status}: see log.txt" if status else None
        except subprocess.TimeoutExpired:
            fault = f"it was stopped after {seconds:g} s"
        finally:
            with contextlib.suppress(ProcessLookupError):  # with all that it has started
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    if fault:
        rows.append(out, {"part": part, "case": "the whole part", "fault": fault})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(SECONDS)}; by default all")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seconds", type=float, help="the time limit of each part")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try it on a CPU")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(SECONDS):
        parser.error(f"there is no part {unknown.pop()}")
    out = options.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    earlier = len(rows.read(out))
    for part in options.parts or SECONDS:
        started, seen = time.monotonic(), len(rows.read(out))
        with tempfile.TemporaryDirectory() as scratch:  # an empty cache makes true first calls
            run_part(part, options.seconds or SECONDS[part], options.small, out, scratch)
        text = f"{part}, in {time.monotonic() - started:.0f} s\n{rows.table(rows.read(out)[seen:])}"
        print(text, end="\n\n", flush=True)
        with open(out / "summary.txt", "a", encoding="utf-8") as summary:
            print(text, end="\n\n", file=summary)
    return int(any("fault" in row for row in rows.read(out)[earlier:]))


if __name__ == "__main__":
    sys.exit(main())
