# The compiled part of the stack. install.sh adds Firedrake, which conda-forge lacks. By hand:
#   micromamba create --prefix FOLDER --file containers/environment.yml
#   containers/install.sh FOLDER
# install.sh reads the dependencies as plain lines, so keep them to one a line, without quotes.
name: lod-hpc
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - numpy=2.4.6
  - scipy=1.17.1
  - libblas=*=*openblas
  - openmpi=5.0.11
  - mpi4py=4.1.2
  - hdf5=2.2.0=mpi_openmpi_*
  - petsc=3.26.0=real_*
  - petsc4py=3.26.0
  - slepc4py=3.26.0
  # Firedrake and lod-hpc compile kernels as they run. The sysroot is the oldest glibc to run on.
  - gcc=15.3
  - gxx=15.3
  - gfortran=15.3
  - binutils=2.46
  - sysroot_linux-64=2.28
  # For building h5py and Firedrake.
  - cython=3.3
  - pip=26
  - pkg-config=0.29
  - pkgconfig=1.6
  - pybind11=3.1
  - setuptools=84
  - wheel=0.48
