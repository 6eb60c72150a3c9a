"""The two numbers that a stored result carries."""

__version__ = "0.4.0.dev0"

STREAM = 1
"""The version of the random streams. The default search and `local` also have a `revision`."""
