"""The sum of determinants and its symmetry projector."""
