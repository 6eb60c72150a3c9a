"""Taking in the user's objective and constraints, whether JAX can trace them or not."""
