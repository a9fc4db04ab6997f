#!/bin/bash
# One solve across nodes, each rank inside the image. Writes FOLDER/result.json.
#SBATCH --job-name=lod-hpc-container
#SBATCH --requeue
#SBATCH --open-mode=append
# shellcheck source-path=SCRIPTDIR source=common.sh
source "${1:?start this job with slurm/submit}/slurm/common.sh"

lod_hpc=("$engine" run --bind "$folder,$LOD_HPC_CACHE" "$image")
warm_caches
solve_into "$folder/result.json" "${problem[@]}" --checkpoint "$folder/checkpoint"
