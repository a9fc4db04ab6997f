"""ParaView files: each rank writes its own piece, and the .pvd that names them comes last."""

import re
import secrets
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from lod_hpc.fields.tensors import as_matrices
from lod_hpc.fine.function import FineFunction
from lod_hpc.geometry.cells import Cell
from lod_hpc.parallel.folders import check_writable_by_all
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of
from lod_hpc.support.atomic import atomic_path, cannot_write

_CELL_TYPES = {"interval": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
Arrays = dict[str, Floats]
# For each owned element one number, or a number or a vector for each of its cells.
CellData = Floats | Mapping[int, Floats]


class Piece(NamedTuple):
    """A rank's `cells` [cell, corner], with the arrays on its `points` and on them, by name."""

    cell: Cell
    points: Floats
    cells: Integers
    nodal: Arrays
    by_cell: Arrays


Frame = tuple[float, Callable[[], Piece] | None]  # a time, and this rank's piece if it has one


class Snapshot(NamedTuple):
    """Functions, their errors, and `estimates` or other cell data, all by name, at one `time`."""

    functions: Mapping[str, FineFunction]
    errors: Mapping[str, FineFunction]
    estimates: Mapping[str, CellData]
    time: float = 0


def write_paraview(path: Path, domain: Domain, snapshots: Iterable[Snapshot]) -> None:
    """Write functions on the fine mesh. Collective."""
    frames = (
        (s.time, partial(_fine_piece, domain, s) if domain.owned else None) for s in snapshots
    )
    write_collection(path, domain.ranks, frames)


def write_collection(path: Path, ranks: Ranks, frames: Iterable[Frame]) -> None:
    """Write `path`, and its pieces in a folder of the same name without the suffix. Collective."""
    folder = path.with_suffix("")
    check_writable_by_all(path, ranks)
    # New names for new pieces, so that an earlier result stays whole until it is replaced.
    stem = f"{folder.name}-{ranks.comm.bcast(secrets.token_hex(4))}"
    with ranks.together():
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise cannot_write(folder, error) from error
    root = Element("VTKFile", type="Collection", version="0.1")
    collection = SubElement(root, "Collection")
    for index, (time, make) in enumerate(frames):
        name = f"{stem}_{index}" if time else stem
        _write_frame(folder / f"{name}.pvtu", ranks, make)
        file = f"{folder.name}/{name}.pvtu"
        SubElement(collection, "DataSet", timestep=f"{time:.15g}", file=file)
    with ranks.together():
        if ranks.rank == 0:
            _write_xml(path, root)
            ours = re.compile(re.escape(folder.name) + r"-[0-9a-f]{8}(_\d+)?(-\d+\.vtu|\.pvtu)")
            for old in folder.iterdir():
                if ours.fullmatch(old.name) and not old.name.startswith(stem):
                    old.unlink()


def _write_frame(index: Path, ranks: Ranks, make: Callable[[], Piece] | None) -> None:
    fields: tuple[Arrays, Arrays] = ({}, {})
    with ranks.together():
        if make:
            _write_piece(index.with_name(f"{index.stem}-{ranks.rank}.vtu"), piece := make())
            fields = piece.nodal, piece.by_cell
    described = [{name: a.shape[1:] for name, a in arrays.items()} for arrays in fields]
    pieces = ranks.comm.gather(described if make else None)
    with ranks.together():
        if ranks.rank == 0:
            _write_index(index, pieces or [])


def _fine_piece(domain: Domain, snapshot: Snapshot) -> Piece:
    functions, errors, estimates, _ = snapshot
    mesh, owned, cell = domain.mesh, domain.owned, domain.mesh.cell
    numbers = [domain.grid.opened.numbering.of(element) for element in owned]
    _, first, local = np.unique(np.concatenate(numbers), return_index=True, return_inverse=True)
    starts = offsets_of([len(part) for part in numbers])
    cells = np.concatenate(
        [local[s + mesh.lattice(e).cells] for e, s in zip(owned, starts, strict=False)]
    )
    points = np.concatenate([domain.mesh.nodes(element) for element in owned])[first]
    nodal = {
        name: join([f.shown(e) for e in owned])[first]
        for name, f in {**functions, **errors}.items()
    }

    slopes = cell.hat_gradients(cell.corners.mean(axis=0, keepdims=True))[0]
    jacobians = slopes.T @ points[cells]
    values = np.concatenate(list(domain.coefficients.values()))
    to_flux = -as_matrices(values, mesh.dimension) @ np.linalg.inv(jacobians)
    element_of = np.repeat(owned, [len(mesh.lattice(element).cells) for element in owned])
    by_cell = {"coefficient": in_space(values), "coarse_element": element_of.astype(float)}
    to_flux[~join([domain.live(element) for element in owned], bool)] = 0
    for name, function in functions.items():
        unmasked = join([function.on(element) for element in owned])[first]
        flux = np.einsum("cij,cj->ci", to_flux, unmasked[cells] @ slopes)
        by_cell["flux" if len(functions) == 1 else f"flux_{name}"] = in_space(flux)
    for name, data in estimates.items():
        each = (
            np.concatenate([data[e] for e in owned])
            if isinstance(data, Mapping)
            else data[element_of]
        )
        by_cell[name] = in_space(each)

    # VTK gives a cell that is numbered in the other sense a negative volume.
    corners = np.arange(len(cell.corners))
    mirror = np.where(corners < 2, corners ^ 1, corners) if cell.is_simplex else corners ^ 1
    cells = np.where(np.linalg.det(jacobians)[:, None] < 0, cells[:, mirror], cells)
    return Piece(cell, points, cells, nodal, by_cell)


def _write_piece(path: Path, piece: Piece) -> None:
    import meshio

    cell, points, cells, nodal, by_cell = piece
    blocks = [(_CELL_TYPES.get(cell.name, cell.name), cells[:, cell.gmsh_order])]
    point_data = {_escaped(name): values for name, values in nodal.items()}
    cell_data = {_escaped(name): [values] for name, values in by_cell.items()}
    mesh = meshio.Mesh(in_space(points), blocks, point_data, cell_data)
    with atomic_path(path) as draft:
        meshio.vtu.write(draft, mesh, header_type="UInt64")


def _escaped(name: str) -> str:
    """`name` as an XML attribute in ASCII, since meshio writes it unchanged."""
    return re.sub(r"""[^ -~]|[&<>"']""", lambda found: f"&#{ord(found[0])};", name)


def in_space(values: Floats) -> Floats:
    """Vectors and matrices padded to three dimensions, as VTK wants them."""
    padded = np.pad(values, [(0, 0), *((0, 3 - length) for length in values.shape[1:])])
    return padded.reshape(len(values), -1) if values.ndim > 1 else values


def _write_index(path: Path, pieces: list[list[dict[str, tuple[int, ...]]] | None]) -> None:
    root = Element("VTKFile", type="PUnstructuredGrid", version="0.1", byte_order="LittleEndian")
    grid = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    described: list[Any] = [{"Points": (3,)}, *next(piece for piece in pieces if piece)]
    for tag, shapes in zip(("PPoints", "PPointData", "PCellData"), described, strict=True):
        group = SubElement(grid, tag)
        for name, shape in shapes.items():
            width = str(shape[0] if shape else 1)
            SubElement(group, "PDataArray", type="Float64", Name=name, NumberOfComponents=width)
    for rank, piece in enumerate(pieces):
        if piece:
            SubElement(grid, "Piece", Source=f"{path.stem}-{rank}.vtu")
    _write_xml(path, root)


def _write_xml(path: Path, root: Element) -> None:
    with atomic_path(path) as draft:
        ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
