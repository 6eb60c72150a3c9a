"""The reproductions of Montgomery and of Zaharie: each claim beside our figure, and the time taken.

python experiments/papers/run.py [FOLDER_FOR_THE_FULL_REPORTS]
"""

import sys
import tempfile
from pathlib import Path

import jaxde
from jaxde.papers import PAPERS

with tempfile.TemporaryDirectory() as scratch:
    for name in ("montgomery2009", "zaharie2003"):
        folder = Path(*sys.argv[1:] or [scratch], name)
        about = jaxde.study.run(PAPERS[name].study(), folder, paper=PAPERS[name]).manifest
        findings = (folder / "findings.txt").read_text("utf-8")
        timing = f"{about['seconds']:.0f} seconds, compilation included: {about['machine']}"
        Path(__file__).with_name(f"{name}.txt").write_text(f"{timing}\n\n{findings}", "utf-8")
