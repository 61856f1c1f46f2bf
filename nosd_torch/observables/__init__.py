"""Energy, spin, densities and variance of a state."""
