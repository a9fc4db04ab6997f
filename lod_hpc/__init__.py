"""High-order Localized Orthogonal Decomposition for rough coefficients, in parallel."""

__version__ = "0.1.0"
