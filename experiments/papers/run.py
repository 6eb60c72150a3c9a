"""The reproductions of Montgomery and of Zaharie: each claim beside our figure.

python experiments/papers/run.py [FOLDER_FOR_THE_FULL_REPORTS]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import jaxde
from jaxde.papers import PAPERS

with tempfile.TemporaryDirectory() as scratch:
    for name in ("montgomery2009", "zaharie2003"):
        folder = Path(*sys.argv[1:] or [scratch], name)
        jaxde.study.run(PAPERS[name].study(), folder)
        shutil.copy(folder / "findings.txt", Path(__file__).with_name(f"{name}.txt"))
