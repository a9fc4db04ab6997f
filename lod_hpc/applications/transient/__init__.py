"""The heat equation and the wave equation."""
