"""Building blocks for programs that are written on a `MultiscaleSpace`.

lod-hpc's own applications use nothing else besides the space, its solutions and the errors.
"""

from lod_hpc.algebra.petsc import LinearSolver, Options, SolverParameters
from lod_hpc.fine.contacts import share_at_contacts
from lod_hpc.fine.function import Errors, FineFunction, combinations
from lod_hpc.fine.operator import FineOperator
from lod_hpc.parallel.memory import Footprint, TooLarge
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.problem.bores import WellResult
from lod_hpc.problem.data import Data
from lod_hpc.problem.dirichlet import BoundaryData
from lod_hpc.problem.sources import Source, SourceData
from lod_hpc.problem.wells import Wells
from lod_hpc.toolkit.bores import OpenWells
from lod_hpc.toolkit.forcing import Forcing, Pulse
from lod_hpc.toolkit.loading import Loading, Loads
from lod_hpc.toolkit.medium import Medium, on_medium
from lod_hpc.toolkit.nodal import (
    InitialValue,
    checked_points,
    extremes,
    floored_density,
    floored_stiffness,
    lumped,
    nodal_density,
    without_dirichlet_values,
)
from lod_hpc.toolkit.sample import Sample
from lod_hpc.toolkit.sizes import MatrixSize, build_within_memory, function_bytes, matrix_size

__all__ = [
    "BoundaryData",
    "Data",
    "Errors",
    "FineFunction",
    "FineOperator",
    "Footprint",
    "Forcing",
    "InitialValue",
    "LinearSolver",
    "Loading",
    "Loads",
    "MatrixSize",
    "Medium",
    "OpenWells",
    "Options",
    "Pulse",
    "Ranks",
    "Sample",
    "SolverParameters",
    "Source",
    "SourceData",
    "TooLarge",
    "WellResult",
    "Wells",
    "build_within_memory",
    "checked_points",
    "combinations",
    "extremes",
    "floored_density",
    "floored_stiffness",
    "function_bytes",
    "lumped",
    "matrix_size",
    "nodal_density",
    "on_medium",
    "share_at_contacts",
    "without_dirichlet_values",
]
