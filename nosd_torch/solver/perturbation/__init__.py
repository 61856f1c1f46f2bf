"""Strongly contracted NEVPT2, for the correlation outside an active space."""
