"""The Q1 finite element method on the fine mesh."""

from lod_hpc.methods.method import Method


class Fine(Method):
    """Its basis is the nodal one, so there is nothing to build."""

    name, is_multiscale = "fine", False


METHOD = Fine()
