"""The multiscale basis, its Galerkin system, and the solves in it."""
