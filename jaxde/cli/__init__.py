"""The command line."""

from jaxde.cli.commands import main, parser

__all__ = ["main", "parser"]
