"""Derivatives of solutions: on pyadjoint's tape, and with respect to each cell's A."""
