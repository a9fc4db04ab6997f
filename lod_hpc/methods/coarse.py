"""Plain Q1 or P1 finite elements on the coarse mesh, with A integrated exactly."""

import numpy as np

from lod_hpc.correctors.element import Element
from lod_hpc.methods.lod import Lod


class Coarse(Lod):
    """The classical LOD without its correctors."""

    name, has_correctors, has_own_moments = "coarse", False, True

    def add_moments(self, element: Element) -> None:
        """The moments v ↦ a_K(λ, v) make each hat λ the extension of its own state."""
        shape, rim, known = element.space.shape, element.rim, element.moments
        forces = element.operator.matrix() @ shape.cell.hats(shape.reference)
        inner = np.linalg.qr(np.hstack([known.T, forces])[rim:])[0][:, len(known) :]
        rows = np.pad(inner.T, [(0, 0), (rim, 0)]) * np.linalg.norm(known[0])
        element.add_moments(rows, *element.factorise())


METHOD = Coarse()
