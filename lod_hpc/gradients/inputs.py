"""A solve's data on pyadjoint's tape.

Firedrake's own recorded operations turn each differentiable input into one private copy: a value in
each cell for A and c, and a Cofunction for the source. So the chain rule through expressions such
as exp(m) is Firedrake's, and later changes of the user's Functions do no harm.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import (
    AdjFloat,
    Block,
    OverloadedType,
    annotate_tape,
    get_working_tape,
    stop_annotating,
)
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from lod_hpc.discretisation import Discretisation
from lod_hpc.errors import LodWarning
from lod_hpc.fine.function import FineFunction
from lod_hpc.forms.expressions import mesh_of, needs_mesh
from lod_hpc.forms.meshes import cellwise_space
from lod_hpc.problem.grid import Grid
from lod_hpc.problem.matching import home
from lod_hpc.problem.taping import variables_in
from lod_hpc.support.arrays import Floats

Copies = Mapping[str, fd.Function | fd.Cofunction]
Vary = Callable[..., Discretisation]  # from a new `coefficient` and `reaction`


class Fixed:
    """A variable on the tape that a solve depends on, but cannot follow if it changes."""

    def __init__(self, name: str, variable: OverloadedType) -> None:
        self.name, self.block_variable = name, variable.block_variable
        self.block_variable.will_add_as_dependency()  # which saves its present value
        self._values = _values_of(variable).copy()

    def varies(self) -> bool:
        """Whether it depends on a control, or a replay has changed it on this rank."""
        values = _values_of(self.block_variable.saved_output)
        allowed = 1e-10 * np.abs(values).max(initial=0)
        is_same = np.allclose(values, self._values, 0, allowed)
        return self.block_variable.is_control_dependent or not is_same


def _values_of(variable: Any) -> Floats:
    variable = variable.coordinates if isinstance(variable, fd.MeshGeometry) else variable
    return np.asarray(variable.dat.data_ro if hasattr(variable, "dat") else float(variable))


@dataclass(frozen=True)
class Inputs:
    """The `copies` of the differentiable inputs by name, and the `others`."""

    copies: Copies = field(default_factory=dict)
    others: tuple[Fixed, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.copies or self.others)

    def __or__(self, more: "Inputs") -> "Inputs":
        return Inputs({**self.copies, **more.copies}, self.others + more.others)


def other_inputs(name: str, data: Any) -> Inputs:
    """Data that cannot be a control. The tape must know it, to refuse it as one."""
    variables = variables_in(data) if annotate_tape() else []
    return Inputs(others=tuple(Fixed(name, one) for one in variables))


def source_inputs(data: Any, grid: Grid, is_projected: bool) -> Inputs:
    """The load (f, v) as a Cofunction, if the tape can follow anything in it. Collective."""
    if not (annotate_tape() and variables_in(data)):
        return Inputs()
    if is_projected:
        return other_inputs("a projected load", data)
    nodal = home(grid).space
    if isinstance(data, ufl.BaseForm):
        if data.arguments()[0].function_space() != nodal:
            return other_inputs("a form on another mesh than that of space.function_space", data)
        load = fd.Cofunction(nodal.dual()).assign(data) if isinstance(data, fd.Cofunction) else None
        return Inputs({"source": fd.assemble(data) if load is None else load})
    if (density := _expression(data, nodal.mesh())) is None:
        return other_inputs("a source in this form", data)
    if needs_mesh(density) and mesh_of(density) is not nodal.mesh():
        family = "DG" if grid.mesh.cell.is_simplex or grid.mesh.dimension == 1 else "DQ"
        density = fd.Function(fd.FunctionSpace(nodal.mesh(), family, 2)).interpolate(density)
    return Inputs({"source": fd.assemble(density * fd.TestFunction(nodal) * fd.dx(degree=4))})


class TapedOperator:
    """The `coefficient`, `reaction` and `robin` of a space as they were given, for the tape."""

    def __init__(self, discretisation: Discretisation, **given: Any) -> None:
        self._own = discretisation
        self._given = {name: data for name, data in given.items() if _may_be_taped(data)}
        self._copies: dict[str, tuple[Inputs, Block | None]] = {}
        self._last: tuple[dict[str, Floats], Discretisation] | None = None
        self._recorded: dict[str, Floats] = {}
        self.inputs()

    def varied(self, discretisation: Discretisation, **changes: Any) -> "TapedOperator":
        """That of a space in which the arguments that are not None have changed. Collective."""
        changes = {name: data for name, data in changes.items() if data is not None}
        other = TapedOperator(discretisation, **changes)
        for ours, theirs in zip(self._by_name, other._by_name, strict=True):
            theirs |= {name: entry for name, entry in ours.items() if name not in changes}
        return other

    def inputs(self) -> Inputs:
        """What a solve depends on through the operator. The space may be older than the tape."""
        total = Inputs()
        for name, data in self._given.items() if annotate_tape() else ():
            blocks = get_working_tape().get_blocks()
            if name not in self._copies or self._copies[name][1] not in blocks:
                inputs = self._copy(name, data)
                self._copies[name] = inputs, blocks[-1] if blocks else None
            total |= self._copies[name][0]
        return total

    def replayed(self, copies: Copies, vary: Vary) -> Discretisation:
        """The discretisation for these values of the copies. All solves of a replay share it."""
        values = {name: copies[name].dat.data_ro for name in self._recorded if name in copies}
        for known, found in filter(None, [(self._recorded, self._own), self._last]):
            differs = any(not np.array_equal(known.get(key, ()), a) for key, a in values.items())
            if not self._own.plan.domain.ranks.max(differs):
                return found
        self._last = None  # so that its memory is free for the next
        found = vary(**{name: copies[name] for name in values})
        self._last = {name: array.copy() for name, array in values.items()}, found
        return found

    @property
    def _by_name(self) -> list[dict[str, Any]]:
        return [self._given, self._copies, self._recorded]

    def _copy(self, name: str, data: Any) -> Inputs:
        domain = self._own.plan.domain
        fine = home(domain.grid)
        if name == "robin" or (expression := _expression(data, fine.space.mesh())) is None:
            return other_inputs(f"the argument `{name}` in this form", data)
        copy = fd.Function(cellwise_space(fine.space.mesh(), expression.ufl_shape), name=name)
        copy.interpolate(expression)
        with stop_annotating():
            now = fine.cell_values(copy)
        then = domain.coefficients if name == "coefficient" else domain.terms.reaction
        is_same = all(np.allclose(a, then.get(e, 0), 0, 1e-6 * _sizes(a)) for e, a in now.items())
        if domain.ranks.max(not is_same):
            warnings.warn(
                f"the {name} has changed since the space was built, so solves in it do not depend "
                f"on its present value, and their derivative is zero. Call space.vary({name}=...).",
                LodWarning,
                stacklevel=2,
            )
            return Inputs()
        self._recorded[name] = copy.dat.data_ro.copy()
        return Inputs({name: copy})


def _sizes(values: Floats) -> Floats:
    """The largest entry of each cell's value."""
    return np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)


def _may_be_taped(data: Any) -> bool:
    """Large arrays and lists are neither searched nor kept."""
    if isinstance(data, Mapping):
        return any(map(_may_be_taped, data.values()))
    return isinstance(data, Expr | AdjFloat | FineFunction) and bool(variables_in(data))


def _expression(data: Any, mesh: fd.MeshGeometry) -> Expr | None:
    """`data` in UFL, with the coordinates of its Functions' mesh, or else of `mesh`."""
    if isinstance(data, FineFunction):
        return data.function
    if not isinstance(data, Expr):
        return None
    own = ufl.SpatialCoordinate(mesh_of(data) if needs_mesh(data) else mesh)
    return ufl.replace(data, dict.fromkeys(extract_type(data, ufl.SpatialCoordinate), own))
