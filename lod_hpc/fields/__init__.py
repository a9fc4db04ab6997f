"""Coefficients and sources as values at points: grids, formulas and generators."""
