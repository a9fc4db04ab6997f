"""Coefficients and sources: cell values on grids, formulas and generators."""
