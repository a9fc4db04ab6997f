"""The data of one solve: sources, boundary values and wells."""
