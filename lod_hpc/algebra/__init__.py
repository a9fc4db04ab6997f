"""Linear algebra: nested dissection on dense blocks, and the PETSc solvers around it."""
