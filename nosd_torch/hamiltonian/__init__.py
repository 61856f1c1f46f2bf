"""Integrals: their sources and their transformations."""
