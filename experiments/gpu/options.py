"""Two options of XLA's GPU compiler, beside neither: time, compile time and digests.

Each setting has a process of its own, since one of them has crashed earlier versions of XLA.
"""

import os
import subprocess
import sys

import fits
import jax
import rows
import searches
from timing import Series

SETTINGS = {
    "neither": "",
    # A whole block becomes one CUDA graph, which never waits for the host.
    "loops in graphs": (
        "--xla_gpu_enable_command_buffer=FUSION,CONDITIONAL,WHILE,CUSTOM_CALL,DYNAMIC_SLICE_FUSION"
    ),
    "no autotuner": "--xla_gpu_experimental_enable_fusion_autotuner=false",
}
RUNS, SMALL_RUNS = 10_000, 10
GENERATIONS = 400  # so that the loop outweighs the rest of a call


def measure(setting: str) -> None:
    runs, device = SMALL_RUNS if rows.is_small() else RUNS, jax.devices()[0]
    searches.debr18(Series(setting, device), f"{runs:,} runs of debr18", runs, GENERATIONS)
    data = fits.data_sets(runs, "float32")
    fits.ours(Series(setting, device), f"{runs:,} local fits, float32", data, is_local=True)


def main() -> None:
    earlier = len(rows.read())
    for done, (setting, flag) in enumerate(SETTINGS.items()):
        flags = f"{os.environ.get('XLA_FLAGS', '')} {flag}".strip()
        # One that hangs must leave the others some time.
        seconds = rows.seconds_left() / min(len(SETTINGS) - done, 2) - 1
        try:
            command = [sys.executable, __file__, setting]
            subprocess.run(
                command, env=os.environ | {"XLA_FLAGS": flags}, timeout=seconds, check=True
            )
        except subprocess.SubprocessError as error:
            rows.write(case="all", who=setting, fault=str(error).rpartition("]' ")[2])
    digests: dict[str, str] = {}
    for row in rows.read()[earlier:]:
        if "digest" in row and digests.setdefault(row["case"], row["digest"]) != row["digest"]:
            rows.write(case=row["case"], who=row["who"], fault="the option changes the bits")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1])
    else:
        main()
