"""Keeping runs: the ledger in memory, checkpoints on disk, and whether they belong to a job."""
