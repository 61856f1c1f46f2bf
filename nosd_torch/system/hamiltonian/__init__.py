"""The Hamiltonian: the sources of its integrals, their symmetries and their transformations."""
