"""Monte Carlo over the positions of the electrons."""
