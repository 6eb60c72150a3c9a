"""The steps of differential evolution, as small pure functions of whole populations."""
