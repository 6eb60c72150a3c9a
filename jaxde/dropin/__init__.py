"""The parts of `jaxde.scipy.differential_evolution`."""
