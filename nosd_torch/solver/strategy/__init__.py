"""Carry out the policies: observe a state, ask them, and change the state as they decide."""
