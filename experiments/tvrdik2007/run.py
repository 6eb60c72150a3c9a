"""All 192 cells of Tvrdík's study under both readings, with the time that each took.

python experiments/tvrdik2007/run.py [--against OTHER.csv]

OTHER.csv holds another implementation's results under the tables reading, in the columns
algorithm, function, dim, runs, ne, ne_sd and R.
"""

import argparse
import csv
import shutil
import tempfile
from pathlib import Path

import jaxde
from jaxde.papers import tvrdik2007

HERE = Path(__file__).parent


def cells(path: Path) -> dict[tuple[str, str, str], dict[str, float]]:
    with open(path, encoding="utf-8") as file:
        return {
            (row["algorithm"], row["function"], row["dim"]): {
                key: float(row[key]) for key in ("runs", "ne", "ne_sd", "R")
            }
            for row in csv.DictReader(file)
        }


def compare(other: Path) -> None:
    ours, theirs = cells(HERE / "tables.csv"), cells(other)
    verdicts = {key: tvrdik2007.disagreement(ours[key], row) for key, row in theirs.items()}
    differing = [f"{' '.join(key)}: {why}" for key, why in verdicts.items() if why]
    count = f"{len(theirs) - len(differing)} of {len(theirs)} cells agree with {other.name}"
    print(count, *differing, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--readings", nargs="*", default=tvrdik2007.READINGS)
    parser.add_argument("--out", type=Path, help="keeps the full reports")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        earlier = None
        for reading in options.readings:
            folder = Path(options.out or scratch, reading)
            reused = "" if earlier is None else f", reusing the cells shared with {earlier.name}"
            if earlier is not None:
                shutil.copytree(earlier / "cells", folder / "cells", dirs_exist_ok=True)
            earlier = folder
            about = jaxde.study.run(tvrdik2007.study(reading=reading), folder).manifest
            shutil.copy(folder / "summary.csv", HERE / f"{reading}.csv")
            findings = (folder / "findings.txt").read_text("utf-8")
            seconds = f"{about['seconds']:.0f} seconds, compilation included{reused}"
            timing = f"{seconds}: {about['machine']}"
            (HERE / f"{reading}.txt").write_text(f"{timing}\n\n{findings}", "utf-8")
    if options.against:
        compare(options.against)
