"""A box's topology by formulas, against that which is found from its list of cells."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.numbering import Numbering
from lod_hpc.geometry.ordering import bisection_order, grid_order
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.geometry.table import Table
from lod_hpc.support.arrays import grid_indices

COUNTS = st.integers(1, 3).flatmap(
    lambda d: st.lists(st.integers(1, [600, 30, 9][d - 1]), min_size=d, max_size=d)
)


class Listed(CoarseMesh):
    shape = locate = None


def box(coarse, more=0):
    edges = [np.linspace(0, 1, 2 * count + more + 1) ** 1.5 for count in coarse]
    return BoxMesh(edges, coarse, range(len(coarse)))


@settings(max_examples=25)
@given(COUNTS, st.integers(0, 3), st.integers(0, 3))
def test_the_formulas_agree_with_the_list_of_cells(coarse, more, layers):
    mesh, whole = box(coarse, more), box(coarse, more)
    listed = Listed(whole.vertices[:], whole.cells[:], whole.lattices, whole.lattice_index[:])
    some = np.random.default_rng(0).integers(mesh.size, size=5)
    around = [a.neighbourhoods(some, layers).toarray() for a in (mesh, listed)]
    assert_array_equal(*around)
    assert_array_equal(mesh.patch_sizes(layers)[some], around[1].sum(axis=1))
    for element in some:
        assert_array_equal(Numbering(mesh).of(element), Numbering(listed).of(element))
        for vertex in mesh.cells[element]:
            assert_array_equal(mesh.star(vertex), listed.star(vertex))
    names = "valence entity_sizes entities first_entities facet_element facet_entity kinds"
    for name in [*names.split(), "reading_place", "bounds", "centres"]:
        assert_array_equal(getattr(mesh, name), getattr(listed, name), name)
    np.testing.assert_equal(mesh.sides, listed.geometric_sides())


@settings(max_examples=10)
@given(COUNTS)
def test_nodes_have_one_number_and_are_fixed_on_their_sides(coarse):
    mesh = box(coarse, 1)
    numbering, boundary = Numbering(mesh), Boundary(mesh, "xmax")
    numbers = np.full(np.add(mesh.fine[::-1], 1), -1)
    for element in reversed(range(mesh.size)):
        at, own = mesh.grid_nodes(element), numbering.of(element)
        assert ((numbers[at] == own) | (numbers[at] < 0)).all()
        numbers[at] = own
        is_fixed = boundary.fixed[mesh.rim_entities(element)]
        assert_array_equal(is_fixed, at[-1][: len(is_fixed)] == mesh.fine[0])
        assert boundary.touched[element] == is_fixed.any()
    assert_array_equal(np.sort(numbers, axis=None), np.arange(numbering.size))


@given(COUNTS)
def test_a_grid_is_ordered_as_its_points_are(counts):
    assert_array_equal(grid_order(counts), bisection_order(grid_indices(counts).astype(float)))


def test_elements_keep_the_numbers_that_stored_spaces_rely_on():
    assert grid_order((5, 3)).tolist() == [0, 5, 10, 1, 2, 6, 11, 7, 3, 12, 8, 4, 9, 13, 14]


def test_a_table_computes_what_is_asked_for_once():
    asked = []
    table = Table(10**6, lambda rows: asked.extend(rows) or np.column_stack([rows, -rows]))
    assert table[-1, 1] == 1 - 10**6 and table[np.array([[7]]), 0] == [[7]]
    assert table[5000:5002].tolist() == [[5000, -5000], [5001, -5001]] and not table[[]].size
    assert len(asked) == len(set(asked)) + 1 < 1000


def test_one_patch_of_a_large_box_takes_no_topology_of_the_others(monkeypatch):
    computed, start = [], Table.__init__

    def counting(self, length, compute):
        start(self, length, lambda rows: computed.append(len(rows)) or compute(rows))

    monkeypatch.setattr(Table, "__init__", counting)
    totals = []
    for count in (128, 512):
        mesh = box((count, count))
        numbering, boundary = Numbering(mesh), Boundary(mesh, "all")
        patch = Patch(mesh, mesh.neighbourhoods(np.array([5]), 2).indices, boundary.fixed)
        assert Layout(patch).size and boundary.touched[0] and numbering.of(5).size
        totals.append(sum(computed))
        computed.clear()
    assert totals[1] < 1.3 * totals[0]
