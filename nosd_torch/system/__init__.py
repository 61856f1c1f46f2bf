"""From a user's input to a `Hamiltonian`: readers, the mean field, orbitals and integrals."""
