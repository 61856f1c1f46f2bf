"""The reference determinant: SCF, its stability, and its broken-symmetry solutions."""
