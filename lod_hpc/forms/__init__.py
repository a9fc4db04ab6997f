"""Firedrake on one element and one rank: fine matrices, quadrature and expressions."""
