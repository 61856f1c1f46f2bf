"""Optimizers, eigen-solvers and time evolution."""
