"""Handing a state to other programs."""
