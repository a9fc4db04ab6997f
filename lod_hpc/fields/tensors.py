"""A coefficient in its three forms: [cell], [cell, axis] and [cell, axis, axis]."""

import numpy as np

from lod_hpc.support.arrays import Floats


def as_matrices(values: Floats, dimension: int) -> Floats:
    """A in any of its forms as [cell, axis, axis]."""
    return values if values.ndim == 3 else values.reshape(len(values), -1, 1) * np.eye(dimension)


def mean_eigenvalue(values: Floats) -> Floats:
    """One number for each cell, for pictures: the geometric mean of A's eigenvalues."""
    eigenvalues = np.linalg.eigvalsh(values) if values.ndim == 3 else values
    return np.exp(np.log(eigenvalues.reshape(len(values), -1)).mean(axis=1))
