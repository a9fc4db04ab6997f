#!/bin/sh
# Stands in the image for each program of the environment, and starts it without the host's stack.
# %environment cannot do this: Apptainer adds the host's variables only after that section.
top=$(dirname "$(readlink -f "$0")")
# shellcheck source-path=SCRIPTDIR source=own-stack.sh
. "$top/own-stack.sh"
unset PYTHONPATH VIRTUAL_ENV CC CXX
[ -z "${LOD_HPC_PYTHONPATH-}" ] || export PYTHONPATH="$LOD_HPC_PYTHONPATH"
# The host's TMPDIR comes along, but mostly not the folder that it names.
[ -w "${TMPDIR:-/tmp}" ] || unset TMPDIR
export OMP_NUM_THREADS="${OMP_NUM_THREADS:-1}"
export OPENBLAS_NUM_THREADS="${OPENBLAS_NUM_THREADS:-$OMP_NUM_THREADS}"
# Ranks in containers of their own may not read each other's memory.
export OMPI_MCA_smsc="${OMPI_MCA_smsc:-^cma}"
# PMIx would otherwise need its files in the launcher's TMPDIR.
export PMIX_MCA_gds="${PMIX_MCA_gds:-hash}"
export PATH="$top/env/bin:$PATH"
exec "$top/env/bin/${0##*/}" "$@"
