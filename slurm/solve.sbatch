#!/bin/bash
# One solve across nodes. Writes FOLDER/result.json.
#SBATCH --job-name=lod-hpc-solve
#SBATCH --requeue
#SBATCH --open-mode=append
# shellcheck source-path=SCRIPTDIR source=common.sh
source "${1:?start this job with slurm/submit}/slurm/common.sh"

warm_caches
solve_into "$folder/result.json" "${problem[@]}" --checkpoint "$folder/checkpoint"
