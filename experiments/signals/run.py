"""Sends 200 signals at random moments to jobs with checkpoints, and counts what is lost.

python experiments/signals/run.py [--signals 200] [--out results.txt]

A job is called again after each signal until it ends, and then begins anew. In a third of the calls
it has no kernels, and must compile. The delays are seeded, but what they meet depends on the clock.
It needs Linux or macOS.
"""

import argparse
import collections
import json
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import worker
from worker import BLOCKS_ENTERED, BLOCKS_MADE, EVALUATIONS, JOBS, NFEV, PHASE, PHASES

import jaxde
from jaxde.engine import hardware

# The signal, how it must end the call, and its share. Each death costs a new process.
KINDS = {
    "SIGINT": (signal.SIGINT, {"raised": "KeyboardInterrupt"}, 0.5),
    "SIGTERM, with a handler that exits": (signal.SIGTERM, {"raised": "SystemExit"}, 0.34),
    "SIGTERM, with no handler": (signal.SIGTERM, {"status": -signal.SIGTERM}, 0.16),
}
FAULTS = (
    "crashes, hangs or wrong endings",
    "host evaluations lost",
    "signals that lost a block",
    "jobs with another digest",
)
COLD_SHARE, COLD_SECONDS, WARM_SECONDS, HANG_SECONDS = 1 / 3, 2.5, 0.5, 120


class Trial:
    """One of the jobs, in a worker that is started again whenever it has died."""

    def __init__(self, job: str, root: Path) -> None:
        self.job, self.folder, self.file = job, root / "job", root / "counters"
        self.counters = np.memmap(self.file, np.int64, "w+", shape=len(worker.counters))
        self.expected = worker.search(job).digest
        self.process: subprocess.Popen | None = None
        self.tally: collections.Counter[str] = collections.Counter()
        self.waits: list[float] = []

    def reply(self, seconds: float) -> dict | None:
        if not select.select([self.process.stdout], [], [], seconds)[0]:
            return None
        line = self.process.stdout.readline()
        return json.loads(line) if line else {"status": self.process.wait()}

    def begin(self, has_handler: bool, is_cold: bool) -> None:
        if self.process is None or self.process.poll() is not None:
            command, pipe = [sys.executable, worker.__file__, self.file], subprocess.PIPE
            self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0)
        self.counters[[PHASE, BLOCKS_MADE, BLOCKS_ENTERED]] = 0
        order = {"job": self.job, "folder": str(self.folder), "has_handler": has_handler}
        self.process.stdin.write(json.dumps(order | {"is_cold": is_cold}).encode() + b"\n")
        assert self.reply(HANG_SECONDS) == {}

    def send(self, kind: str, rng: np.random.Generator) -> None:
        """Calls the job until a signal has met it."""
        number, ending, _ = KINDS[kind]
        while True:
            is_cold = bool(rng.random() < COLD_SHARE)
            self.begin("raised" in ending, is_cold)
            reply = self.reply(rng.uniform(0, COLD_SECONDS if is_cold else WARM_SECONDS))
            if reply is None:
                phase, sent = PHASES[self.counters[PHASE]], time.monotonic()
                self.process.send_signal(number)
                reply = self.reply(HANG_SECONDS) or {}
                if "digest" not in reply:
                    break
                self.tally["signals that came as a job ended"] += 1
            self.finish(reply)
        self.waits.append(time.monotonic() - sent)
        self.tally.update([kind, f"met {phase}"])
        self.check(reply == ending)

    def check(self, has_ended_well: bool) -> None:
        if not has_ended_well:
            self.tally[FAULTS[0]] += 1
            self.process.kill()
            self.process.wait()
        counters, stored = self.counters, np.zeros(JOBS[self.job]["runs"], int)
        if any(self.folder.glob("runs-*.npz")):
            stored = jaxde.load(self.folder).nfev
        if self.job.startswith("host"):
            self.tally[FAULTS[1]] += abs(int(counters[EVALUATIONS] - stored.sum()))
            counters[EVALUATIONS] = stored.sum()
        made = counters[NFEV:][: len(stored)]
        is_behind = (stored < made).any() or counters[BLOCKS_MADE] > counters[BLOCKS_ENTERED]
        self.tally[FAULTS[2]] += bool(is_behind)
        made[:] = stored

    def finish(self, reply: dict | None) -> None:
        self.check("digest" in (reply or {}))
        self.tally["jobs that ended"] += 1
        self.tally[FAULTS[3]] += reply != {"digest": self.expected}
        shutil.rmtree(self.folder)
        self.counters[:] = 0

    def run(self, count: int, rng: np.random.Generator) -> None:
        kinds = [kind for kind, (*_, share) in KINDS.items() for _ in range(round(share * count))]
        try:
            for kind in rng.permutation(kinds).tolist():
                self.send(kind, rng)
            self.begin(has_handler=True, is_cold=False)
            self.finish(self.reply(HANG_SECONDS))
        finally:
            self.process.kill()
            self.process.wait()


def table(trials: list[Trial]) -> list[str]:
    names = [*KINDS, *(f"met {phase}" for phase in PHASES), "signals that came as a job ended"]
    rows = [["", *JOBS, "all"]]
    for name in [*names, "jobs that ended", *FAULTS]:
        counts = [trial.tally[name] for trial in trials]
        rows.append([name, *counts, sum(counts)])
    waits = [trial.waits for trial in trials]
    for name, statistic in (("median", np.median), ("most", np.max)):
        figures = [f"{statistic(each):.2f}" for each in [*waits, np.concatenate(waits)]]
        rows.append([f"seconds to stop, {name}", *figures])
    return [f"{row[0]:36}" + "".join(f"{cell:>14}" for cell in row[1:]) for row in rows]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--signals", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("results.txt"))
    options, trials = parser.parse_args(), []
    for seed, job in enumerate(JOBS):
        with tempfile.TemporaryDirectory() as root:
            trials.append(Trial(job, Path(root)))
            trials[-1].run(options.signals // len(JOBS), np.random.default_rng(seed))
        print(job, dict(trials[-1].tally), flush=True)
    about = f"jaxde {jaxde.__version__}, JAX {jax.__version__}, {hardware.cores()} CPU cores"
    options.out.write_text(text := "\n".join([about, "", *table(trials)]) + "\n")
    print(text)
    sys.exit(any(trial.tally[name] for trial in trials for name in FAULTS))
