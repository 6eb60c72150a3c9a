"""The two numbers that a stored result carries."""

__version__ = "0.4.0.dev0"

STREAM = 1
"""Rises whenever the bits of a seeded result change."""
