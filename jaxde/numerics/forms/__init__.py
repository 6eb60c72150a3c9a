"""The portable form of each primitive. `numerics/rules.py` has the table of them."""
