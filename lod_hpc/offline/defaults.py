"""The defaults of a space, for the library and the command alike. It needs no Firedrake."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lod_hpc.fields.generators import PAPER_SOURCE
from lod_hpc.geometry.box import Box
from lod_hpc.geometry.cells import Cell
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.support.arrays import Floats

if TYPE_CHECKING:
    from lod_hpc.methods import Method

# The contrast between neighbouring elements above which `auto` takes the adapted method.
# docs/contrast.md has the measurement.
CONTRAST_THRESHOLD = 100.0
COEFFICIENT = "A1"
_INNER_NODES_PER_MOMENT = 3
_FEW_ELEMENTS = 64  # in 3D, on which a second layer is affordable


def named_dimension(box: Box) -> int | None:
    """The dimension that a box states, or that its lists imply."""
    listed = [v for v in (box.edges, box.fine, box.coarse, box.size) if isinstance(v, list | tuple)]
    return box.dimension or max(map(len, listed), default=None)


def fine_cells(dimension: int | None) -> int:
    """Along each axis of a box, where no file tells."""
    return 32 if dimension == 3 else 512


def source(dimension: int) -> str:
    """The command's source."""
    return PAPER_SOURCE if dimension == 2 else "1"


def method(mesh: CoarseMesh, contrast: float) -> str:
    """In 3D only the adapted method is accurate with one layer."""
    return "adapted" if contrast > CONTRAST_THRESHOLD or mesh.dimension == 3 else "splod"


def polynomials(dimension: int) -> str:
    """In 3D, total degree has half the unknowns at the same accuracy."""
    return "total" if dimension == 3 else "coordinate"


def coarse_counts(
    edges: Sequence[Floats],
    degree: int | None,
    method: str,
    kind: str,
    along: Floats | None = None,
    scale: float = 1.0,
) -> tuple[int, ...]:
    """Elements large enough to keep the coarse system small, and not much stretched.

    Stretching is judged with the typical conductivity `along` each axis, if that is given.
    `scale` multiplies the elements' edges. `kind` is that of the polynomials.
    """
    fine = np.array([len(planes) - 1 for planes in edges])
    widths = np.array([np.ptp(planes) for planes in edges]) / fine
    typical = 8.0 if len(fine) == 3 else min(max(1.42 * _mean(fine) ** 0.5, 8), 64)
    if method == "fine" and len(fine) == 3:  # where elements only batch the cells
        typical = min(max(_mean(fine) / 4, 8), 16)
    least, unequal = (1 if degree is None else degree) + 3, 0.4
    is_large = len(fine) == 3 and fine.prod() > _FEW_ELEMENTS * typical**3
    if is_large and kind == "total" and least <= 4 and method != "fine" and along is None:
        # With so few moments, a patch's time is its factorisation, and smaller elements pay.
        # They do not with strong anisotropy, whose modes make the coarse system large.
        typical, unequal = 5.8, 0.1
    stretch = (_mean(widths) / widths) ** 0.5
    if along is not None:
        stretch = (stretch * (along / _mean(along)) ** 0.25).clip(0.5, 2)
        stretch, unequal = stretch / _mean(stretch), 0.1
    wanted = np.maximum(scale * typical * stretch, least)
    pairs = zip(fine.tolist(), wanted, strict=True)
    return tuple(_count(cells, size, least, unequal) for cells, size in pairs)


def refinement(cell: Cell, degree: int | None) -> int:
    """Fine cells per coarse edge on a mesh."""
    least = cell.least_refinement(1 if degree is None else degree)
    return max(8, 1 << (least - 1).bit_length())


def degree(
    mesh: CoarseMesh, method: "Method", kind: str, contrast: float, thiele: float = 0.0
) -> int:
    """A higher degree pays only where elements have nodes to spare, for their modes too.

    Where the reaction dominates on an element, as its `thiele` modulus H √(c/A) tells, the error is
    that of Π_H f. It has one order less, so there the degree is raised sooner.
    """
    cells, enough = mesh.fewest_cells, 8 if thiele > 5 and mesh.dimension < 3 else 16
    if is_total := kind == "total" and mesh.dimension == 3 and not mesh.cell.is_simplex:
        enough = 7  # total degree 2 has 10 moments, where coordinate degree 1 has 8
    chosen = max(min(2 if cells >= enough else 1, cells - mesh.cell.least_refinement(0)), 0)
    inner = min(lattice.size - lattice.rim for lattice in mesh.lattices)
    is_crowded = inner < _INNER_NODES_PER_MOMENT * len(mesh.cell.exponents(chosen, is_total))
    return max(chosen - (is_crowded and method.is_adapted and contrast > 4), 0)


def oversampling(mesh: CoarseMesh) -> int:
    """Errors of some 1e-3 in 1D and 2D. In 3D a second layer costs twenty times the first."""
    return 3 if mesh.dimension < 3 else 2 if mesh.size <= _FEW_ELEMENTS else 1


def _mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def _count(cells: int, size: float, least: int, unequal: float) -> int:
    """About cells / size elements. Unequal ones count as further from that, by `unequal`."""
    counts = np.arange(1, max(cells // least, 1) + 1)
    distance = np.abs(np.log(cells / counts / size))
    return int(counts[(distance + unequal * (cells % counts > 0)).argmin()])
