"""Hashes that say whether stored runs belong to the job or the study at hand."""
