"""Runs study.toml on COCO's bbob suite, and exports it for cocopp and IOHanalyzer.

python experiments/bbob/run.py FOLDER
"""

import sys
from pathlib import Path

import jaxde

folder = Path(sys.argv[1])
results = jaxde.study.run(jaxde.study.read(Path(__file__).with_name("study.toml")), folder)
for format in ("coco", "ioh"):
    jaxde.study.export(results, folder / format, format)
print((folder / "findings.txt").read_text("utf-8"))
