"""The differential operator on one coarse element, as all methods and the estimator use it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.fields.tensors import ratio_range, same_values
from lod_hpc.forms.cellwise import aligned_entries, assembled_entries, is_aligned, pattern_of
from lod_hpc.forms.quadrature import LocalSpace
from lod_hpc.forms.stiffness import forms_of
from lod_hpc.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class ElementOperator:
    """a_K(u, v) = (A∇u, ∇v)_K, with the `coefficient` A in each fine cell of K."""

    space: LocalSpace
    coefficient: Floats

    def entries(self) -> Floats:
        """The entries of the stiffness matrix A_K, in the order of the lattice's pattern."""
        shape = self.space.shape
        return (aligned_entries if is_aligned(shape) else assembled_entries)(
            shape, self.coefficient
        )

    def matrix(self) -> csr_array:
        """A_K."""
        return pattern_of(self.space.shape.lattice).matrix(self.entries())

    def apply(self, values: Floats) -> Floats:
        """A_K u, computed from the gradients of u and not from the matrix.

        The matrix's round-off gives constants a false energy in good conductors, which at high
        contrast exceeds that of the poor ones. Here it only perturbs u in its last digit.
        """
        shape = self.space.shape
        forms = forms_of(shape.lattice, shape.cell.dimension)
        forms.move(shape.nodes)
        return forms.forces(self.coefficient, shape.is_affine, self.without_kernel(values))

    def energy(self, values: Floats, forces: Floats | None = None) -> float:
        """a_K(u, u), from the `forces` A_K u if they are known."""
        return float(
            self.without_kernel(values) @ (self.apply(values) if forces is None else forces)
        )

    def without_kernel(self, values: Floats) -> Floats:
        """The functions [..., node] less their constant part, which would only cost digits."""
        return values - values.mean(axis=-1, keepdims=True)

    @property
    def key(self) -> tuple[object, ...]:
        """A hashable value that is the same for operators that are equal up to round-off."""
        largest = self.coefficient.max()
        rounded = (self.coefficient / largest).astype(np.float32)
        return self.space, hash(rounded.tobytes()), f"{largest:.6e}"

    def equals(self, other: "ElementOperator") -> bool:
        """Whether `other`, on an element of the same shape, is equal up to round-off."""
        ours, theirs = self.coefficient, other.coefficient
        return ours is theirs or same_values(ours, theirs)

    def ratio_range(self, old: "ElementOperator") -> tuple[float, float]:
        """Bounds on the ratio of any function's energy to that under the `old` operator."""
        return ratio_range(self.coefficient, old.coefficient)
