"""Matrix elements between determinants: pure functions of tensors."""
