"""Studies: algorithms crossed with problems, run into a folder, with tables and a report."""

from jaxde.study.design import design
from jaxde.study.export import export
from jaxde.study.folder import Results, load
from jaxde.study.model import Cell, Study
from jaxde.study.reading import read
from jaxde.study.report import write_report
from jaxde.study.runner import run

__all__ = ["Cell", "Results", "Study", "design", "export", "load", "read", "run", "write_report"]
