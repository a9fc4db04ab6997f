"""Solves in a space that is built, and estimates of their errors."""
