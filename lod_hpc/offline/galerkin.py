"""The Galerkin matrix Σ_K G_Kᵀ S_K G_K, as the upper triangle of a sparse matrix."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, triu

from lod_hpc.algebra.scatter import UpperSum
from lod_hpc.errors import InputError
from lod_hpc.fine.operator import FineOperator
from lod_hpc.offline.basis import Basis
from lod_hpc.parallel.partition import Partition
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of, ranges
from lod_hpc.support.profile import Profile

# Dense products need many rows for full speed, and several panels skip most of the lower triangle.
_LEAST_PANEL, _PANELS = 96, 7
_MOST_INDICES = 2**31 - 1


def galerkin_matrix(
    basis: Basis,
    holders: Partition,
    profile: Profile,
    form: Callable[[int], Floats] | None = None,
    numbers: Sequence[int] | None = None,
) -> csr_array:
    """This rank's rows, as `holders` has them, of the sum over all elements or over `numbers`.

    `form` gives an element's matrix, S_K by default.
    """
    elements = basis.elements
    owned = elements.owned if numbers is None else numbers
    with elements.ranks.together():
        local, group = _pattern(basis, owned)
        total = UpperSum(local, group)
        work = profile.track(
            zip(owned, basis.states(owned), strict=True), "coarse matrix", len(owned)
        )
        for number, (places, states) in work:
            weighted = states @ (form(number) if form else elements[number].energy)
            height = max(_LEAST_PANEL, 24 * -(-len(places) // (24 * _PANELS)))
            for first in range(0, len(places), height):
                total.add(places[first:], weighted[first : first + height] @ states[first:].T)
            profile.flops["coarse_matrix"] += states.size * (2.0 * states.shape[1] + len(states))
    if len(basis.reach) < basis.size:
        for part in np.array_split(local.indices, local.nnz // 2**20 + 1):  # without a large copy
            part[:] = basis.reach[part]
    return move_rows(basis.reach, local, holders)


def operator_matrix(basis: Basis, operator: FineOperator, profile: Profile) -> PETSc.Mat:
    """PᵀAP = Σ_K G_Kᵀ E_Kᵀ A_K E_K G_K, with its rows at the owners of their elements."""

    def condensed(number: int) -> Floats:
        element = basis.elements[number]
        if operator.is_stiffness and operator.domain.has_operator_of(basis.domain):
            return element.energy
        extension = element.interior.extend(np.eye(element.rim + element.count))
        return element.interior.condense(operator.on(number) @ extension)[0]

    def triangle(form: Callable[[int], Floats]) -> PETSc.Mat:
        upper = galerkin_matrix(basis, basis.partition, profile, form)
        with basis.domain.ranks.together():
            check_indices(basis.size, 2 * upper.nnz)  # for both triangles
        indices = (part.astype(PETSc.IntType) for part in (upper.indptr, upper.indices))
        sizes, comm = (upper.shape, upper.shape), basis.domain.ranks.public
        return PETSc.Mat().createAIJ(sizes, csr=(*indices, upper.data), comm=comm)

    form = condensed if operator.is_symmetric else cache(condensed)
    matrix = triangle(form)
    lower = matrix.copy() if operator.is_symmetric else triangle(lambda number: form(number).T)
    diagonal = matrix.getDiagonal()
    matrix.axpy(1.0, lower.transpose())
    matrix.setDiagonal(diagonal)
    lower.destroy()
    diagonal.destroy()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, operator.is_symmetric)
    return matrix


def check_indices(size: float, entries: float) -> None:
    """Refuse a coarse matrix of this `size`, or with so many `entries` on one rank."""
    if size > _MOST_INDICES:
        raise InputError(
            f"the coarse system has {size:.3g} unknowns, more than its 32-bit indices can count. "
            "Use fewer coarse elements, or a lower degree."
        )
    if entries > _MOST_INDICES:
        raise InputError(
            f"one rank would hold {entries:.3g} entries of the coarse matrix, more than its 32-bit "
            "indices can count. Use --coarse-solve distributed and more ranks."
        )


def move_rows(rows: Integers, matrix: csr_array, holders: Partition) -> csr_array:
    """Sum at their holders the ascending `rows` of a square matrix that each rank contributes."""
    outgoing = {}
    for rank, at in holders.split(rows).items():
        starts = matrix.indptr[at[0] : at[-1] + 2]
        entries = slice(starts[0], starts[-1])
        outgoing[rank] = (rows[at], np.diff(starts), matrix.indices[entries], matrix.data[entries])
    shape = (len(holders.owned), int(holders.cuts[-1]))
    incoming, total = holders.ranks.exchange(outgoing), csr_array(shape)
    with holders.ranks.together():
        for rank in list(incoming):
            numbers, lengths, columns, data = incoming.pop(rank)
            all_lengths = np.zeros(shape[0], np.int64)
            all_lengths[numbers - holders.owned.start] = lengths
            part = csr_array((data, columns, offsets_of(all_lengths).astype(columns.dtype)), shape)
            total = total + part if total.nnz else part
            check_indices(shape[1], total.nnz)
    return total


def _pattern(basis: Basis, numbers: Sequence[int]) -> tuple[csr_array, Integers]:
    """Zeros wherever two of the functions in `reach` meet, and the group of each function.

    The functions of an element reach equally far, except for the first, so they form two groups.
    """
    first_columns, size = basis.first_columns, len(basis.reach)
    owner = np.searchsorted(first_columns, basis.reach, side="right") - 1
    label = 2 * owner + (basis.reach > first_columns[owner])
    _, firsts, group, sizes = np.unique(label, True, True, True)
    reached = (basis.places[number - basis.elements.owned.start] for number in numbers)
    met = [np.unique(group[places[places < size]]) for places in reached]
    rows = offsets_of([len(groups) for groups in met])
    entries = (np.ones(rows[-1], bool), join(met, np.int64), rows)
    incidence = csr_array(entries, (len(met), len(firsts)))
    pairs = triu(incidence.T.tocsr() @ incidence, format="csr")
    pairs.sort_indices()

    lengths = ((pairs @ sizes)[group] - (np.arange(size) - firsts[group])).clip(0)
    starts = offsets_of(lengths)
    check_indices(basis.size, starts[-1])
    indices = np.empty(starts[-1], np.int32)
    for index in np.flatnonzero(np.diff(pairs.indptr)):
        first = firsts[index]
        others = pairs.indices[pairs.indptr[index] : pairs.indptr[index + 1]]
        columns = ranges(firsts[others], sizes[others])
        for skipped in range(sizes[index]):
            indices[starts[first + skipped] : starts[first + skipped + 1]] = columns[skipped:]
    return csr_array(
        (np.zeros(len(indices)), indices, starts.astype(np.int32)), (size, size)
    ), group
