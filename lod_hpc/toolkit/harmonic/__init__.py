"""The time-harmonic problem Z u = f, with Z = A − ω²M − iωB, in a real basis."""

from lod_hpc.fine.answer import Estimate
from lod_hpc.toolkit.harmonic.problem import HarmonicProblem
from lod_hpc.toolkit.harmonic.system import Checks, HarmonicSystem, harmonic_footprint

__all__ = ["Checks", "Estimate", "HarmonicProblem", "HarmonicSystem", "harmonic_footprint"]
