"""The flags that describe a problem, as a space and the arguments of its solves."""

import argparse
import re
import warnings
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

import lod_hpc
from lod_hpc.cli import values
from lod_hpc.cli.file_flags import file_options
from lod_hpc.cli.outputs import same_file
from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.generators import PAPER_COEFFICIENTS
from lod_hpc.fields.grid import GridField
from lod_hpc.files import is_data_file, read_field
from lod_hpc.geometry.box import Box, periodic_axes
from lod_hpc.offline import defaults
from lod_hpc.support.choices import AXES

if TYPE_CHECKING:
    from lod_hpc.problem.sources import SourceData

_REGION_VALUES = re.compile(r"[^=,<>!()]+=[^=,]+(,[^=,<>!()]+=[^=,]+)*")


class Request:
    """Making one checks the flags and reads the files, without importing Firedrake.

    `fields` has the other fields that are given, such as the density or the porosity.
    """

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = flags = arguments
        self.fine, self.coarse = (
            values.per_axis(n, getattr(flags, n), int) for n in ("fine", "coarse")
        )
        self.size = values.per_axis("size", flags.size, float)
        self.dimension = values.number("dimension", flags.dimension, int)
        self.refine = values.number("refine", flags.refine, int)
        self.degree = values.number("degree", flags.degree, int)
        self.tolerance = values.number("tolerance", flags.tolerance, float)
        self.reuse = values.number("reuse", flags.reuse, float)
        self.oversampling = flags.oversampling
        if flags.oversampling != "ideal":
            self.oversampling = values.number(
                "oversampling", flags.oversampling, int, "a whole number or ideal"
            )
        self._check_combination()
        self._is_timed = "end" in flags  # as the subcommands in time have that flag

        self.sides = {
            kind: values.assignments(kind, getattr(flags, kind) or [], "SIDE=FORMULA")
            for kind in ("dirichlet", "neumann", "robin", "ambient")
        }
        self.robin = {name: Formula(text) for name, text in self.sides["robin"]} or None
        names = [name for kind in ("dirichlet", "neumann", "robin") for name, _ in self.sides[kind]]
        if len(dict(self.sides["ambient"])) < len(self.sides["ambient"]):
            raise InputError("--ambient names a side twice. Give each side one value.")
        if twice := [
            name for name in names if names.count(name) > 1 or (name == "all" and len(names) > 1)
        ]:
            raise InputError(f"side '{twice[0]}' is named twice. Give each side one condition.")
        is_named = names or getattr(flags, "absorbing", None)
        self.dirichlet_sides = [name for name, _ in self.sides["dirichlet"]] if is_named else None
        self.conditions: dict[str, Any] = {
            kind: {name: Formula(text, self._is_timed) for name, text in pairs}
            for kind, pairs in self.sides.items()
            if kind in ("dirichlet", "neumann") or (kind == "ambient" and pairs)
        }
        self.conditions["wells"] = values.wells(flags.well or [])

        self.notices: list[str] = []
        self._read_data()

    def space(self, **chosen: Any) -> "lod_hpc.MultiscaleSpace":
        """The space, loaded or not yet built. `chosen` arguments stand in for missing flags."""
        flags = self.arguments
        shared = {
            "coarse_solve": flags.coarse_solve or "auto",
            "solver_parameters": flags.solver_parameters,
            "progress": True,
        }
        if flags.load:
            space = lod_hpc.MultiscaleSpace.load(flags.load, **shared)
            self._check_loaded(space)
            if flags.update:
                return space.vary(**self._operator, reuse=self.reuse or 0, build=False)
            return space
        return lod_hpc.MultiscaleSpace(
            flags.mesh or self._box(),
            defaults.COEFFICIENT if self.coefficient is None else self.coefficient,
            None if self.refine is None else 2**self.refine,
            self.degree,
            self.oversampling,
            flags.method or chosen.get("method", "auto"),
            polynomials=flags.polynomials,
            dirichlet_sides=self.dirichlet_sides,
            reaction=self.reaction,
            robin=self.robin,
            patch_solver=flags.patch_solver or "condensed",
            checkpoint=flags.checkpoint,
            build=False,
            **shared,
        )

    def sources(self, dimension: int) -> list[tuple[str, "SourceData"]]:
        """The text of each source, and the source."""
        default = defaults.source(dimension)
        if not self._sources and (self.conditions["wells"] or self.has_boundary_data):
            warnings.warn(
                f"no --rhs is given, so the default source {default} acts beside your boundary "
                "data and wells. Give --rhs 0 for no source.",
                LodWarning,
                stacklevel=2,
            )
        return self._sources or [(default, default)]

    def sources_in(self, space: "lod_hpc.MultiscaleSpace") -> list[tuple[str, "SourceData"]]:
        """The same for a steady problem. Zeros of A confine the default source, or displace it."""
        domain = space.plan.domain
        is_as_given = self.arguments.projected_load or (
            self._sources and not self.arguments.confine_rhs
        )
        if is_as_given or not domain.has_zeros:
            return self.sources(domain.mesh.dimension)
        if not self._sources and (self.conditions["wells"] or self.has_boundary_data):
            return [("0", 0.0)]
        given = self.sources(domain.mesh.dimension)
        return [(f"{text}, confined to what conducts", space.confined(f)) for text, f in given]

    @property
    def has_boundary_data(self) -> bool:
        """Whether any side is given a value, a flux or an ambient value other than zero."""
        kinds = ("dirichlet", "neumann", "ambient")
        return any(text != "0" for kind in kinds for _, text in self.sides[kind])

    @property
    def density(self) -> dict[str, str]:
        """The flags on the density that are given, as a report has them."""
        flags = self.arguments
        if "density" not in flags:
            return {}
        names = ("density", "density_field", "density_phases")
        return {"density": "1"} | {name: text for name in names if (text := getattr(flags, name))}

    @property
    def _operator(self) -> dict[str, Any]:
        return {"coefficient": self.coefficient, "reaction": self.reaction, "robin": self.robin}

    def _check_combination(self) -> None:
        flags = self.arguments
        if flags.mesh and (
            given := [n for n in ("fine", "coarse", "size", "periodic") if getattr(flags, n)]
        ):
            raise InputError(
                f"--{given[0]} describes a box, but --mesh is given. Use --refine with it."
            )
        if self.refine is not None and not (flags.mesh or flags.load):
            raise InputError("--refine needs --mesh. For a box, give --fine and --coarse.")
        if self.refine is not None and not 0 <= self.refine <= 20:
            raise InputError(f"--refine cannot use '{self.refine}'. Give a number from 0 to 20.")
        if self.dimension not in (None, 1, 2, 3):
            raise InputError(f"--dimension cannot use '{self.dimension}'. Give 1, 2 or 3.")
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(
                f"--tolerance cannot use '{flags.tolerance}'. Give a number between 0 and 1."
            )
        if flags.update and not (
            flags.load and (flags.coefficient or flags.reaction or flags.robin)
        ):
            raise InputError(
                "--update needs a space to --load, and a new --coefficient, --reaction or --robin."
            )
        if self.reuse is not None and not flags.update:
            raise InputError("--reuse needs --update. Give that, or leave it out.")
        for first, second in (("load", "checkpoint"), ("tolerance", "projected_load")):
            if getattr(flags, first) and getattr(flags, second):
                raise InputError(
                    f"--{first} contradicts --{second.replace('_', '-')}. Leave one out."
                )

    def _read_data(self) -> None:
        """The file flags serve the coefficient's file. Those on the grid serve other data too."""
        flags, options = self.arguments, file_options(self.arguments)
        others = {name: text for name in values.FIELDS if (text := getattr(flags, name, None))}
        texts = [
            flags.coefficient or "1",
            flags.reaction or "0",
            *(flags.rhs or []),
            *others.values(),
        ]
        if options and not any(map(is_data_file, texts)):
            raise InputError(f"--{next(iter(options))} says how to read a file, but none is given.")
        self.coefficient: Any = None
        if flags.coefficient is not None:
            self.coefficient = self._by_region("coefficient", flags.coefficient, options)
        if isinstance(self.coefficient, GridField):
            options = {name: options[name] for name in ("shape", "window") if name in options}
        self.reaction = flags.reaction and self._by_region("reaction", flags.reaction, options)
        self._sources = [
            (text, self._data(text, options, self._is_timed)) for text in flags.rhs or []
        ]
        own = {"density": options | self._density_options()}
        self.fields = {
            name: self._by_region(name, text, own.get(name, options))
            for name, text in others.items()
        }

    def _density_options(self) -> dict[str, Any]:
        """The density's file has its own phases and field, even if it is the coefficient's."""
        flags, text = self.arguments, self.density.get("density", "1")
        own = {k: v for k in ("phases", "field") if (v := self.density.get(f"density_{k}"))}
        if not is_data_file(text):
            if own:
                raise InputError(
                    f"--density-{min(own)} says how to read a file, but --density names none."
                )
            return {}
        if not (isinstance(self.coefficient, GridField) and same_file(text, flags.coefficient)):
            return own
        if flags.phases and not own:
            raise InputError(
                f"--phases applies to the coefficient alone, so the labels in {text} would be "
                "taken as the density. Give their values with --density-phases."
            )
        if not own:
            warnings.warn(
                f"the density is read from the coefficient's file {text}, with no field or phases "
                "of its own. Give --density-field or --density-phases if it is to differ.",
                LodWarning,
                stacklevel=2,
            )
        # Labels that get other values are the same labels.
        names = ("dtype", "field") if "phases" in own else ("dtype",)
        shared = {name: value for name in names if (value := getattr(flags, name))}
        return shared | own

    def _by_region(self, flag: str, text: str, options: dict[str, Any]) -> Any:
        """Data that may also be a value for each region."""
        if is_data_file(text) or not _REGION_VALUES.fullmatch(text):
            return self._data(text, options)
        pairs = values.assignments(flag, text.split(","), "REGION=VALUE")
        regions = {name: values.number(flag, value, float) for name, value in pairs}
        if len(regions) < len(pairs):
            raise InputError(f"--{flag} names a region twice. Give each region one value.")
        return regions

    def _data(self, text: str, options: dict[str, Any], timed: bool = False) -> Any:
        if text.upper() in PAPER_COEFFICIENTS:
            return text
        if not is_data_file(text):
            return Formula(text, timed)
        grid = read_field(
            text, dimension=self._named_dimension(), comm=MPI.COMM_WORLD, on_root=True, **options
        )
        self.notices += grid.notices
        return grid

    def _named_dimension(self) -> int | None:
        return defaults.named_dimension(
            Box(self.coarse, self.size, self.fine, None, self.dimension)
        )

    @property
    def _periodic(self) -> str | bool:
        return ",".join(self.arguments.periodic or ()) or False

    def _box(self) -> Box:
        fine = self.fine
        size: Any = self.size
        given = [self.reaction, *(source for _, source in self._sources), *self.fields.values()]
        grids = [data for data in given if isinstance(data, GridField)]
        dimension = self._named_dimension()
        if not isinstance(self.coefficient, GridField):
            if grids and dimension in (None, len(grids[0].shape)):
                fine, size = fine or list(grids[0].shape), size or grids[0].size
                dimension = len(grids[0].shape)
            fine = fine or defaults.fine_cells(dimension)
        dimension = self.dimension or (dimension if grids else None)
        return Box(self.coarse, size, fine, None, dimension, self._periodic)

    def _check_loaded(self, space: "lod_hpc.MultiscaleSpace") -> None:
        flags, stored = self.arguments, space.parameters
        if "refinement" in stored:
            stored["refine"] = np.log2(stored["refinement"])
        given = {
            name: getattr(self, name)
            for name in ("fine", "coarse", "size", "dimension", "refine", "degree", "oversampling")
        }
        given["method"] = None if flags.method == "auto" else flags.method
        given["patch_solver"], given["polynomials"] = flags.patch_solver, flags.polynomials
        clashes = {
            name: f"{name} {stored.get(name, 'none')}"
            for name, value in given.items()
            if value is not None and not _agrees(value, stored.get(name))
        }
        if flags.periodic:
            axes, joined = [AXES.index(name) for name in stored["axes"]], stored.get("periodic", [])
            if list(compress(AXES, periodic_axes(Box(periodic=self._periodic), axes))) != joined:
                clashes["periodic"] = f"the periodic axes {', '.join(joined) or 'none'}"
        sides = self.dirichlet_sides
        if not (flags.dirichlet or flags.neumann) and flags.update:  # then --robin gives H alone
            sides = None
        operator = {} if flags.update else self._operator
        others = space.differences(mesh=flags.mesh, dirichlet_sides=sides, **operator)
        clashes |= {name: f"another {name}" for name in others}
        if clashes.pop("dirichlet_sides", None):
            flag = next(
                (k for k in ("dirichlet", "neumann", "robin") if self.sides[k]), "absorbing"
            )
            clashes[flag] = f"the Dirichlet sides {', '.join(space.dirichlet_sides) or 'none'}"
        for name, fact in clashes.items():
            other = "give --update" if name in self._operator else "build a new space"
            raise InputError(
                f"--{name.replace('_', '-')} contradicts the space in {flags.load}, which has "
                f"{fact}. Change or leave out the flag, or {other}."
            )


def _agrees(given: Any, stored: Any) -> bool:
    if stored is None or isinstance(given, str) or isinstance(stored, str):
        return bool(given == stored)
    return np.shape(given) in ((), np.shape(stored)) and np.allclose(given, stored, 1e-12, 0)
