# shellcheck shell=bash disable=SC2034,SC2154
# The one file to edit. slurm/submit copies it to the job's $folder, so edits leave queued jobs alone.

# ---- The cluster
sbatch_options=(--time 01:00:00)  # add --account, --partition, --mem and the like
nodes=2
ranks_per_node=16
warning_seconds=180  # so long before the time limit, a job records its work and requeues itself
most_restarts=20
scratch=${SLURM_TMPDIR:-/tmp}  # a folder on each node's own disk, for the kernel caches

# To use the cluster's Firedrake or Apptainer, load it here. Otherwise ./run brings its own.
# module load firedrake

# With mpiexec instead: exec mpiexec -n "$ranks" "$@"
start_ranks() { exec srun --mpi=pmix --kill-on-bad-exit --nodes "$nodes" --ntasks "$ranks" "$@"; }

# ---- solve and container: the arguments of `lod-hpc solve`
problem=(--coefficient A1 --fine 2048 --coarse 32 --degree 2 --oversampling 3
    --output "$folder/solution.pvd")
# A tiny problem that needs the same kernels: same dimension, kind of mesh and of coefficient.
warm_up=(--coefficient "1 + x*y" --fine 32 --coarse 4 --degree 2 --oversampling 1 --reference)

# ---- container
engine=apptainer  # or singularity
image=lod-hpc.sif
binds=()  # folders to see inside, besides those of the files in `problem`

# ---- sweep: the paper's experiments, each task on one node
sweep_driver=run_all.py  # or one experiment of drivers/paper
sweep_tasks=8
sweep_ranks=4
sweep_options=()  # (--quick) for a trial

# ---- scaling: in 2D, on 1, 2, 4, ... ranks, up to all of them
strong_coarse=32  # coarse cells per axis
weak_coarse=8     # the same for each rank
scaling_refinement=32
# No two elements are alike in this coefficient, so none is skipped as a repeat.
scaling_problem=(--coefficient "exp(2 * sin(301*x + 97*y^2) * cos(283*y + 89*x^2))" --rhs 1
    --degree 2 --oversampling 2)
