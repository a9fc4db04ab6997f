"""Meshes and coefficients for tests, and Firedrake's own solution to judge ours by."""

import firedrake as fd
import numpy as np

CELLS = ["interval", "quadrilateral", "triangle", "hexahedron", "tetrahedron"]


def rough(shape, contrast=10.0, seed=0):
    return contrast ** np.random.default_rng(seed).random(shape)


def channels(cells, contrast):
    """Thin wavy channels and a few inclusions."""
    y, x = (np.indices((cells, cells)) + 0.5) / cells
    inside = np.abs(np.sin(5 * np.pi * (y + 0.08 * np.sin(7 * x)))) < 0.25
    inside &= np.abs(x - 0.5) < 0.42
    inside |= np.random.default_rng(1).random((cells, cells)) < 0.01
    return np.where(inside, contrast, 1.0)


def distorted_mesh(cell):
    """A few elements in the unit box, with the inner vertices moved."""
    mesh = {
        "interval": lambda: fd.UnitIntervalMesh(5),
        "quadrilateral": lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
        "triangle": lambda: fd.UnitSquareMesh(3, 2, diagonal="crossed"),
        "hexahedron": lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True),
        "tetrahedron": lambda: fd.UnitCubeMesh(2, 1, 1),
    }[cell]()
    x = mesh.coordinates.dat.data_with_halos.reshape(-1, mesh.geometric_dimension)
    x += 0.1 * np.sin(np.pi * x) * np.cos(1 + 3 * x.sum(axis=1, keepdims=True))
    return mesh


def firedrake_solution(mesh, coefficient, source, dirichlet=None, neumann=None):
    """The Q1 solution. The data are functions of x, and the boundary's are by marker."""
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v, solution = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    shape = coefficient(x).ufl_shape
    cellwise = fd.TensorFunctionSpace(mesh, "DG", 0) if shape else fd.FunctionSpace(mesh, "DG", 0)
    values = fd.Function(cellwise).interpolate(coefficient(x))
    load = source(x) * v * fd.dx(degree=4)
    for marker, flux in (neumann or {}).items():
        load += flux(x) * v * fd.ds(marker, degree=4)
    bcs = [fd.DirichletBC(space, data(x), marker) for marker, data in dirichlet.items()]
    fd.solve(fd.inner(values * fd.grad(u), fd.grad(v)) * fd.dx == load, solution, bcs=bcs)
    return solution


def write_gmsh(path, points, cells, kind=3, regions=None, lines=(), names=()):
    """A Gmsh 2.2 file. `lines` are (tag, first, second), and `names` (dimension, tag, name)."""
    regions = regions or [1] * len(cells)
    kinds = kind if isinstance(kind, list) else [kind] * len(cells)
    elements = [(1, tag, ends) for tag, *ends in lines] + list(
        zip(kinds, regions, cells, strict=True)
    )
    text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    if names:
        text += ["$PhysicalNames", len(names), *(f'{d} {t} "{n}"' for d, t, n in names)]
        text += ["$EndPhysicalNames"]
    text += ["$Nodes", len(points)]
    text += [" ".join(map(str, [i + 1, *point, 0][:4])) for i, point in enumerate(points)]
    text += ["$EndNodes", "$Elements", len(elements)]
    for i, (code, tag, nodes) in enumerate(elements):
        text.append(" ".join(map(str, [i + 1, code, 2, tag, tag, *(n + 1 for n in nodes)])))
    path.write_text("\n".join(map(str, [*text, "$EndElements", ""])))
    return path


def l_shape(path, count):
    """Three unit squares of count² quadrilaterals, the upper one a region of its own."""
    side = 2 * count + 1
    points = [(i / count - 1, j / count - 1) for j in range(side) for i in range(side)]
    corners = [(i, j) for j in range(side - 1) for i in range(side - 1) if min(i, j) < count]
    cells = [[j * side + i + step for step in (0, 1, side + 1, side)] for i, j in corners]
    inlet = [(7, j * side, (j + 1) * side) for j in range(side - 1)]
    names = [(1, 7, "inlet"), (2, 1, "sand"), (2, 2, "clay")]
    return write_gmsh(path, points, cells, 3, [1 + (j >= count) for _, j in corners], inlet, names)
