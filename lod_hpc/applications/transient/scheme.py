"""The time scheme, as PETSc's options that start with `ts_` choose it."""

import re
import sys
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Self

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.toolkit import SolverParameters

_DEFAULT = {1: "bdf", 2: "cn"}
_IMPLICIT = ("bdf", "cn", "beuler", "theta", "alpha", "arkimex", "dirk", "rosw", "glle", "eimex")
_EXPLICIT = ("euler", "rk", "ssp")
_MOVES_FRAMES = re.compile(
    r"ts_(max_time|init_time|dt|time_step|time_span|eval_times|exact_final_time|(max|run)_steps)"
)
_PRINTS = re.compile(r"monitor|view")


@dataclass(frozen=True)
class Scheme:
    """PETSc's scheme for an equation of this `order` in time, with the options that are `given`."""

    order: int
    given: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def chosen(cls, order: int, parameters: SolverParameters) -> Self:
        """A script's command line beats its `parameters`, which beat $PETSC_OPTIONS."""
        flat, options = flatten_parameters(dict(parameters)), PETSc.Options()
        if stray := [name for name in flat if not name.startswith("ts_")]:
            raise InputError(
                f"the solver parameter '{stray[0]}' is not the time scheme's. Start it with ts_, "
                "or give it to the space."
            )
        # PETSc also swallows a script's own flags, such as --ts_file.
        names = [n for n in options.getAll() if n.startswith("ts_") and f"--{n}" not in sys.argv]
        database = {name: options.getString(name) or None for name in names}
        typed = {name: value for name, value in database.items() if f"-{name}" in sys.argv}
        scheme = cls(order, database | flat | typed)
        scheme._check()
        return scheme

    @property
    def name(self) -> str:
        return str(self.given.get("ts_type", _DEFAULT[self.order]))

    @property
    def options(self) -> dict[str, Any]:
        """All that the TS gets."""
        return self.given | {"ts_type": self.name, "ts_adapt_type": "none"}

    @property
    def is_explicit(self) -> bool:
        return self.name in _EXPLICIT

    @property
    def is_default(self) -> bool:
        return self.silent().options == Scheme(self.order).options

    def silent(self) -> Self:
        """The same without monitors, for the runs that only serve an estimate."""
        return replace(self, given={n: v for n, v in self.given.items() if not _PRINTS.search(n)})

    def _check(self) -> None:
        if moving := [name for name in self.given if _MOVES_FRAMES.fullmatch(name)]:
            raise InputError(
                f"-{moving[0]} would move the frames. Leave it out, in $PETSC_OPTIONS too, and use "
                "--end, --steps and --frames."
            )
        allowed = _IMPLICIT + _EXPLICIT + ("alpha2",) * (self.order == 2)
        if self.name not in allowed:
            raise InputError(
                f"the time scheme {self.name} cannot step this equation. Give -ts_type one of "
                f"{', '.join(allowed)}."
            )
        if self.given.get("ts_adapt_type", "none") != "none":
            warnings.warn(
                "-ts_adapt_type is not used, as PETSc's step control depends on the units and "
                "misses short pulses. Without --steps, lod-hpc controls the error itself.",
                LodWarning,
                stacklevel=2,
            )
