"""A stored VMC run: train a Jastrow factor on a solved state, and sample its energy."""
