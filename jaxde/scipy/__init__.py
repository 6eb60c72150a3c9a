"""A drop-in for `scipy.optimize.differential_evolution`. docs/scipy.md lists the differences."""

from jaxde.scipy.evolution import differential_evolution

__all__ = ["differential_evolution"]
