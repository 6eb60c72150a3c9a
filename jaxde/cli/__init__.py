"""The command line."""

from jaxde.cli.arguments import parser
from jaxde.cli.entry_point import main

__all__ = ["main", "parser"]
