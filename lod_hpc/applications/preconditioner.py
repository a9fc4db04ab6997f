"""A two-level preconditioner for Firedrake's solvers, whose coarse level is a multiscale space.

For the matrix K of the user's form, one cycle is x = Sb, x += P (PᵀKP)⁻¹ Pᵀ(b − Kx), and
x += S(b − Kx). The coarse level leaves errors with wavelengths up to about H / (p + 1). So the
smoother S is a Chebyshev polynomial in Jacobi's iteration, whose degree grows with that length.
"""

import math
import warnings
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.space import MultiscaleSpace

_STEPS_PER_CELL = 3.0  # of the smoother, for each fine cell between two coarse unknowns


class MultiscalePC(fd.PCBase):
    """Select it with `"pc_type": "python", "pc_python_type": "lod_hpc.MultiscalePC"`.

    Pose the problem on `space.function_space`, and give the solver `appctx={"space": space}`. The
    cycle is PETSc's PCMG with the prefix `multiscale_`: options that start with
    `multiscale_mg_levels_` change its smoother, and those with `multiscale_mg_coarse_` its coarse
    solver. It is set up again whenever the matrix has changed.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        self._space = space = self.get_appctx(pc).get("space")
        if not isinstance(space, MultiscaleSpace):
            raise InputError('MultiscalePC needs a MultiscaleSpace. Give appctx={"space": space}.')
        nodal = fd.dmhooks.get_function_space(pc.getDM())
        if nodal != space.function_space:
            raise InputError("MultiscalePC needs a problem that is posed on space.function_space.")
        if space.parameters.get("has_zeros"):
            raise InputError(
                "MultiscalePC cannot use a coefficient with zeros. Give those cells a small "
                "positive value, in the space and in the form."
            )
        if space.parameters.get("periodic"):
            raise InputError("MultiscalePC cannot use periodic sides, as function_space has none.")
        self._form = self.form(pc, fd.TestFunction(nodal), fd.TrialFunction(nodal))
        self._prolongation = space.prolongation()
        # One arbitrary function of the space shows what a matrix is like, and whether it is new.
        self._coarse_probe, self._probe = self._prolongation.createVecs()
        self._coarse_probe.array_w[:] = np.cos(np.arange(*self._coarse_probe.owner_range) ** 2.0)
        self._prolongation.mult(self._coarse_probe, self._probe)
        self._image: Any = None
        self._check_sides()
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        matrix, image = pc.getOperators()[1], self._probe.duplicate()
        matrix.mult(self._probe, image)
        if self._image is not None and image.equal(self._image):
            return
        if matrix.getType() == "python":
            form, conditions = self._form
            matrix = fd.assemble(form, bcs=conditions, mat_type="aij").petscmat
        coarse = self._coarse_matrix(matrix, image)
        self.destroy(pc)
        self.pc = cycle = PETSc.PC().create(pc.comm)
        cycle.incrementTabLevel(1, parent=pc)
        prefix = f"{pc.getOptionsPrefix() or ''}multiscale_"
        cycle.setOptionsPrefix(prefix)
        cycle.setOperators(matrix, matrix)
        cycle.setType("mg")
        cycle.setMGLevels(2)
        cycle.setMGInterpolation(1, self._prolongation)
        cycle.getMGCoarseSolve().setOperators(coarse, coarse)
        with OptionsManager(self._defaults(prefix, coarse), prefix).inserted_options():
            cycle.setFromOptions()
            cycle.setUp()
            cycle.setUpOnBlocks()
        self._image = image

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self.pc.apply(residual, correction)

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self.pc.applyTranspose(residual, correction)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if hasattr(self, "pc"):
            self.pc.view(viewer)

    def _coarse_matrix(self, matrix: PETSc.Mat, image: PETSc.Vec) -> PETSc.Mat:
        """PᵀKP, which is much cheaper if K is the space's own stiffness matrix."""
        space, stiffness = self._space, self._space.operators.stiffness()
        theirs = self._coarse_probe.duplicate()
        self._prolongation.multTranspose(image, theirs)
        ours = space.assemble(stiffness @ space.expand(self._coarse_probe))
        differs = space.ranks.max(not np.allclose(theirs.array_r, ours.array_r, 1e-4, 0))
        coarse = space.assemble(matrix if differs else stiffness)
        if space.is_singular:  # A spring on one unknown costs a regular problem one more step.
            diagonal = coarse.getDiagonal()
            diagonal.array[: space.comm.rank == 0] *= 2
            coarse.setDiagonal(diagonal)
        return coarse

    def _defaults(self, prefix: str, coarse: PETSc.Mat) -> dict[str, Any]:
        """The options that the user's own, which are in PETSc's database, leave open."""
        space, given = self._space, PETSc.Options(prefix)
        cells = (space.fine_dofs / space.coarse_dofs) ** (1 / space.plan.dimension)
        defaults: dict[str, Any] = {
            "mg_levels_ksp_max_it": math.ceil(_STEPS_PER_CELL * cells),
            "mg_coarse_pc_type": "cholesky" if coarse.isSymmetricKnown()[1] else "lu",
        }
        if given.getString("mg_coarse_pc_type", "lu") in ("cholesky", "lu"):
            defaults["mg_coarse_pc_factor_mat_solver_type"] = "mumps"
        if not any(f"mg_levels_{kind}_type" in given for kind in ("ksp", "pc")):
            # Scaled by the rows' absolute sums, no eigenvalue exceeds 1, so none is estimated.
            defaults |= {
                "mg_levels_ksp_chebyshev_kind": "fourth",
                "mg_levels_ksp_chebyshev_eigenvalues": "0.1,1",
                "mg_levels_pc_type": "jacobi",
                "mg_levels_pc_jacobi_type": "rowl1",
            }
        return defaults

    def _check_sides(self) -> None:
        """The cycle is valid for any Dirichlet sides, but fast only for those of the space."""
        held, is_zero = np.zeros(self._probe.local_size, bool), self._probe.array_r == 0
        for condition in self._form[1]:
            held[condition.nodes[condition.nodes < len(held)]] = True
        if self._space.ranks.max((held != is_zero).any()):
            warnings.warn(
                "the problem's Dirichlet sides are not those of the space, so MultiscalePC needs "
                "more iterations. Build the space with the same dirichlet_sides.",
                LodWarning,
                stacklevel=2,
            )
