"""The paper's bubbles b_j, which vanish on an element's rim and have one moment 1, the others 0."""

import numpy as np

from lod_hpc.forms.quadrature import LocalSpace
from lod_hpc.support.arrays import Floats


def bubbles(space: LocalSpace, extra: Floats | None = None) -> Floats:
    """[bubble, node], from the ansatz θ Σ c_i Λ_i with θ the product of the coarse hats.

    Each `extra` row of B_K joins the Λ_i as one more function.
    """
    reference = space.shape.reference
    functions, moments = space.polynomials(reference), space.moments
    if extra is not None:
        functions, moments = np.vstack([functions, extra]), np.vstack([moments, extra])
    ansatz = functions * space.shape.cell.hats(reference).prod(axis=1)
    ansatz[:, : space.shape.lattice.rim] = 0
    # The same span in an orthonormal basis: θ is tiny near the rim, and tinier in 3D.
    ansatz = np.linalg.qr(ansatz.T)[0].T
    ansatz[:, : space.shape.lattice.rim] = 0
    return np.linalg.solve(ansatz @ moments.T, ansatz)


def with_moments(space: LocalSpace, extra: Floats, states: Floats) -> Floats:
    """P_H for given data: hats inside the rim values, and bubbles for the moments they miss.

    `states` is [function, rim values and moments], and the result [function, node].
    """
    shape, rim = space.shape, space.shape.lattice.rim
    values = states[:, : len(shape.corners)] @ shape.cell.hats(shape.reference).T
    values[:, :rim] = states[:, :rim]
    missing = states[:, rim:] - values @ np.vstack([space.moments, extra]).T
    return values + missing @ bubbles(space, extra)
