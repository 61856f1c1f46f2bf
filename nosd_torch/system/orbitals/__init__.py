"""Orbitals over a basis: their symmetry, and the choice of an active space."""
