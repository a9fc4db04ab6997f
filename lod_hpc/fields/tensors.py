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


def eigenvalue_range(values: Floats) -> tuple[float, float]:
    """The smallest and the largest eigenvalue in any of the cells."""
    eigenvalues = np.linalg.eigvalsh(values) if values.ndim == 3 else values
    return float(eigenvalues.min()), float(eigenvalues.max())


def same_values(first: Floats, second: Floats) -> bool:
    """Whether two coefficients are equal, up to the round-off of evaluating a formula."""
    return first.shape == second.shape and bool((abs(first - second) <= 1e-12 * abs(second)).all())
