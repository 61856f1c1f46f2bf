"""From a `Hamiltonian` to a state: the policies, the search that follows them, and `solve`."""
