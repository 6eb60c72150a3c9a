"""One run: its stages, and the loop that steps through a stage."""
