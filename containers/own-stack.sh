# shellcheck shell=sh
# Sourced wherever the stack of install.sh is built or used. A cluster's modules point these
# variables to another PETSc, MPI or Python, which must not be mixed with ours.
unset PETSC_DIR PETSC_ARCH SLEPC_DIR HDF5_DIR PYTHONHOME OPAL_PREFIX OMPI_CC OMPI_CXX OMPI_FC
unset OMPI_PRTERUN CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH LIBRARY_PATH
export PYTHONNOUSERSITE=1  # conda's Python would prefer the packages in ~/.local
