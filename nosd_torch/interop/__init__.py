"""Exports of a state to other programs, and a solver for PySCF's active spaces."""
