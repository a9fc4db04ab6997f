#!/bin/bash
# The paper's experiments: a share of them as a task of an array, else the figures from all shares.
#SBATCH --job-name=lod-hpc-sweep
#SBATCH --requeue
#SBATCH --open-mode=append
# shellcheck source-path=SCRIPTDIR source=common.sh
source "${1:?start this job with slurm/submit}/slurm/common.sh"

driver=("$checkout/run" python "$checkout/drivers/paper/$sweep_driver" "${sweep_options[@]}"
    --results "$folder")
warm_caches
if [[ -n ${SLURM_ARRAY_TASK_ID-} ]]; then
    launch "${driver[@]}" --task "$SLURM_ARRAY_TASK_ID" --tasks "$sweep_tasks"
else
    launch "${driver[@]}" --plot-only
fi
