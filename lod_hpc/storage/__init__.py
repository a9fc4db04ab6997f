"""Stored spaces and checkpoints."""
