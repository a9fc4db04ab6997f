"""A coefficient in its three forms: [cell], [cell, axis] and [cell, axis, axis]."""

import numpy as np

from lod_hpc.support.arrays import Floats


def as_matrices(values: Floats, dimension: int) -> Floats:
    """A in any of its forms as [cell, axis, axis]."""
    return values if values.ndim == 3 else values.reshape(len(values), -1, 1) * np.eye(dimension)


def mean_eigenvalue(values: Floats) -> Floats:
    """One number for each cell, for pictures: the geometric mean of A's eigenvalues."""
    eigenvalues = np.linalg.eigvalsh(values) if values.ndim == 3 else values
    with np.errstate(divide="ignore"):
        return np.exp(np.log(eigenvalues.reshape(len(values), -1).clip(0)).mean(axis=1))


def diagonal(values: Floats) -> Floats:
    """A's diagonal as [cell, axis], or a scalar as it is."""
    return np.diagonal(values, axis1=1, axis2=2) if values.ndim == 3 else values


def lifted(values: Floats, floor: float | Floats) -> Floats:
    """A with `floor` for the zeros on its diagonal. Without any, it is the same array."""
    zeros = diagonal(values) == 0
    if not zeros.any():
        return values
    return values + (
        as_matrices(zeros * floor, values.shape[1]) if values.ndim == 3 else zeros * floor
    )


def eigenvalue_range(values: Floats) -> tuple[float, float]:
    """The smallest and the largest eigenvalue in any of the cells."""
    eigenvalues = np.linalg.eigvalsh(values) if values.ndim == 3 else values
    return float(eigenvalues.min()), float(eigenvalues.max())


def same_values(first: Floats, second: Floats) -> bool:
    """Whether two coefficients are equal, up to the round-off of evaluating a formula."""
    return first.shape == second.shape and bool((abs(first - second) <= 1e-12 * abs(second)).all())


def ratio_range(new: Floats, old: Floats) -> tuple[float, float]:
    """The least and the largest factor by which the coefficient has changed, in any direction."""
    if new is old:
        return 1.0, 1.0
    if new.ndim < 3 and old.ndim < 3:
        ratios = new.reshape(len(new), -1) / old.reshape(len(old), -1)
    else:
        dimension = (new if new.ndim == 3 else old).shape[1]
        root = np.linalg.inv(np.linalg.cholesky(as_matrices(old, dimension)))
        ratios = np.linalg.eigvalsh(root @ as_matrices(new, dimension) @ root.swapaxes(1, 2))
    return float(ratios.min()), float(ratios.max())
