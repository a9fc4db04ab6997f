"""From a plan to the multiscale basis and its Galerkin system."""
