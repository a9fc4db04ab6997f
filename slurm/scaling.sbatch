#!/bin/bash
# Strong and weak scaling on 1, 2, 4, ... ranks. Writes FOLDER/scaling.csv.
#SBATCH --job-name=lod-hpc-scaling
#SBATCH --requeue
#SBATCH --open-mode=append
# shellcheck source-path=SCRIPTDIR source=common.sh
source "${1:?start this job with slurm/submit}/slurm/common.sh"

# measure NAME COARSE_X COARSE_Y SIZE. A restart keeps the finished measurements and repeats the
# interrupted one whole: with a checkpoint, its time would be too short.
measure() {
    [[ ! -e $folder/$1-$ranks.json ]] || return 0
    say "$1 scaling on $ranks ranks"
    solve_into "$folder/$1-$ranks.json" "${scaling_problem[@]}" --size "$4" --coarse "$2x$3" \
        --fine "$(($2 * scaling_refinement))x$(($3 * scaling_refinement))"
}

warm_caches
all_ranks=$ranks per_node=$((ranks / nodes))
# The weak problem is one unit square for each rank, and doubles in x and y by turns.
for ((wide = 1, high = 1; wide * high <= all_ranks; wide > high ? (high *= 2) : (wide *= 2))); do
    ranks=$((wide * high))
    nodes=$(((ranks + per_node - 1) / per_node))
    measure strong "$strong_coarse" "$strong_coarse" 1x1
    measure weak $((wide * weak_coarse)) $((high * weak_coarse)) "${wide}x$high"
done
"$checkout/run" python "$checkout/slurm/scaling_table.py" "$folder"
