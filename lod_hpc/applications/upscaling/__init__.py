"""The effective conductivity of a sample."""
