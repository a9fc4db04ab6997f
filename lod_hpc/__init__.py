"""High-order Localized Orthogonal Decomposition for −div(A∇u) = f with a rough A, in parallel.

Names are imported when first used, so that the command's help needs no Firedrake.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lod_hpc.errors import InputError, Interrupted, LodError, LodWarning, SolverError
from lod_hpc.support.version import VERSION

if TYPE_CHECKING:
    from lod_hpc.applications.eigen.pairs import Eigenpairs, eigenpairs
    from lod_hpc.applications.helmholtz.program import helmholtz
    from lod_hpc.applications.helmholtz.response import Phasor, Response
    from lod_hpc.applications.preconditioner import MultiscalePC
    from lod_hpc.applications.tolerance import solve_to_tolerance
    from lod_hpc.applications.transient.evolution import Evolution
    from lod_hpc.applications.transient.programs import heat, wave
    from lod_hpc.applications.upscaling.blocks import Blocks
    from lod_hpc.applications.upscaling.effective import Effective, upscale
    from lod_hpc.fields.generators import paper_coefficient
    from lod_hpc.files import read_field
    from lod_hpc.fine.answer import Estimate
    from lod_hpc.fine.function import FineFunction
    from lod_hpc.geometry.box import Box
    from lod_hpc.geometry.well import Well
    from lod_hpc.output.writing import write
    from lod_hpc.solution import Solution
    from lod_hpc.space import MultiscaleSpace

__version__ = VERSION
__all__ = [
    "Blocks",
    "Box",
    "Effective",
    "Eigenpairs",
    "Estimate",
    "Evolution",
    "FineFunction",
    "InputError",
    "Interrupted",
    "LodError",
    "LodWarning",
    "MultiscalePC",
    "MultiscaleSpace",
    "Phasor",
    "Response",
    "Solution",
    "SolverError",
    "Well",
    "eigenpairs",
    "heat",
    "helmholtz",
    "paper_coefficient",
    "read_field",
    "solve_to_tolerance",
    "upscale",
    "wave",
    "write",
]

_WITHOUT_FIREDRAKE = {
    "Box": "geometry.box",
    "Well": "geometry.well",
    "paper_coefficient": "fields.generators",
    "read_field": "files",
}
_WITH_FIREDRAKE = {
    "Blocks": "applications.upscaling.blocks",
    "Effective": "applications.upscaling.effective",
    "Eigenpairs": "applications.eigen.pairs",
    "Estimate": "fine.answer",
    "Evolution": "applications.transient.evolution",
    "FineFunction": "fine.function",
    "MultiscalePC": "applications.preconditioner",
    "MultiscaleSpace": "space",
    "Phasor": "applications.helmholtz.response",
    "Response": "applications.helmholtz.response",
    "Solution": "solution",
    "eigenpairs": "applications.eigen.pairs",
    "heat": "applications.transient.programs",
    "helmholtz": "applications.helmholtz.program",
    "solve_to_tolerance": "applications.tolerance",
    "upscale": "applications.upscaling.effective",
    "wave": "applications.transient.programs",
    "write": "output.writing",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'lod_hpc' has no attribute '{name}'")
    if name in _WITH_FIREDRAKE:
        import_module("lod_hpc.support.environment").load_firedrake()
    return getattr(import_module(f"lod_hpc.{(_WITHOUT_FIREDRAKE | _WITH_FIREDRAKE)[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
