"""The coarse mesh, the fine lattice in each element, and the patches. NumPy only."""
