"""The one loop behind `solve`, scans and VMC, with its callbacks and its folder on disk."""
