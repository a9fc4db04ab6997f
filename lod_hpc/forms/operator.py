"""The differential operator on one coarse element, as all methods and the estimator use it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.fields.tensors import ratio_range, same_values
from lod_hpc.forms.cellwise import (
    aligned_entries,
    aligned_forces,
    assembled_entries,
    is_aligned,
    pattern_of,
)
from lod_hpc.forms.quadrature import INSIDE, LocalSpace
from lod_hpc.forms.stiffness import forms_of
from lod_hpc.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class ElementOperator:
    """a_K(u, v) = (A∇u, ∇v)_K + (cu, v)_K + (Hu, v) on the Robin facets of K.

    Attributes:
        coefficient: A in each fine cell.
        weights: those of the mass terms that are not zero, by entity: c in each fine cell `INSIDE`
            K, and H on each fine facet of a facet. Without any, constants are the kernel.
    """

    space: LocalSpace
    coefficient: Floats
    weights: Mapping[int, Floats] = field(default_factory=dict)

    def entries(self) -> Floats:
        """The entries of the stiffness matrix A_K, in the order of the lattice's pattern."""
        shape = self.space.shape
        assemble = aligned_entries if is_aligned(shape) else assembled_entries
        entries = assemble(shape, self.coefficient)
        return entries + self.mass_entries() if self.weights else entries

    def mass_entries(self) -> Floats:
        """Those of the mass terms alone."""
        pattern = pattern_of(self.space.shape.lattice)
        entries = np.zeros(len(pattern.rows))
        for entity, weight in self.weights.items():
            nodes, rule = self.space.rule(entity)
            mass = rule.weighted_mass(weight)
            if entity == INSIDE:  # which has the same pattern
                entries += mass.data
            else:
                pairs = mass.tocoo()
                entries[pattern.places(nodes[pairs.row], nodes[pairs.col])] += pairs.data
        return entries

    def matrix(self) -> csr_array:
        """A_K."""
        return pattern_of(self.space.shape.lattice).matrix(self.entries())

    def apply(self, values: Floats) -> Floats:
        """A_K u, computed from the gradients of u and not from the matrix.

        The matrix's round-off gives constants a false energy in good conductors, which at high
        contrast exceeds that of the poor ones. Here it only perturbs u in its last digit.
        """
        shape = self.space.shape
        if is_aligned(shape) and self.coefficient.ndim < 3:
            forces = aligned_forces(shape, self.coefficient, values)
        else:
            forms = forms_of(shape.lattice, shape.cell.dimension)
            forms.move(shape.nodes)
            forces = forms.forces(self.coefficient, shape.is_affine, values - values.mean())
        return forces + self._mass_forces(values) if self.weights else forces

    def lumped_masses(self) -> Floats:
        """A_K times the function 1, which is positive at the nodes that a mass term holds."""
        return self._mass_forces(np.ones(self.space.shape.lattice.size))

    def energy(self, values: Floats, forces: Floats | None = None) -> float:
        """a_K(u, u), from the `forces` A_K u if they are known."""
        return float(
            self.without_kernel(values) @ (self.apply(values) if forces is None else forces)
        )

    def without_kernel(self, values: Floats) -> Floats:
        """The functions [..., node] less their part in the kernel, which only costs digits."""
        return values if self.weights else values - values.mean(axis=-1, keepdims=True)

    @property
    def key(self) -> tuple[object, ...]:
        """A hashable value that is the same for operators that are equal up to round-off."""
        arrays = [self.coefficient, *self.weights.values()]
        return self.space, *self.weights, *map(_fingerprint, arrays)

    def equals(self, other: "ElementOperator") -> bool:
        """Whether `other`, on an element of the same shape, is equal up to round-off."""
        pairs = self._pairs(other)
        return bool(pairs) and all(one is two or same_values(one, two) for one, two in pairs)

    def ratio_range(self, old: "ElementOperator") -> tuple[float, float]:
        """Bounds on the ratio of any function's energy to that under the `old` operator."""
        pairs = self._pairs(old)
        if not pairs or any(((new > 0) != (was > 0)).any() for new, was in pairs[1:]):
            return 0.0, np.inf
        pairs[1:] = [(new[was > 0], was[was > 0]) for new, was in pairs[1:]]
        lows, highs = zip(*(ratio_range(*pair) for pair in pairs), strict=True)
        return min(lows), max(highs)

    def _pairs(self, other: "ElementOperator") -> list[tuple[Floats, Floats]]:
        """Both coefficients and then both weights of each term, if the two have the same terms."""
        if self.weights.keys() != other.weights.keys():
            return []
        weights = [(weight, other.weights[entity]) for entity, weight in self.weights.items()]
        return [(self.coefficient, other.coefficient), *weights]

    def _mass_forces(self, values: Floats) -> Floats:
        forces = np.zeros(len(values))
        for entity, weight in self.weights.items():
            nodes, rule = self.space.rule(entity)
            forces[nodes] += rule.load(weight[rule.cells] * (rule.values @ values[nodes]))
        return forces


def _fingerprint(values: Floats) -> tuple[int, str]:
    largest = values.max()
    return hash((values / largest).astype(np.float32).tobytes()), f"{largest:.6e}"
