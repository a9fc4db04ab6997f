#!/bin/bash
# One solve across nodes, each rank inside the image. Writes FOLDER/result.json.
#SBATCH --job-name=lod-hpc-container
#SBATCH --requeue
#SBATCH --open-mode=append
# shellcheck source-path=SCRIPTDIR source=common.sh
source "${1:?start this job with slurm/submit}/slurm/common.sh"

# folders_of ARGUMENTS...: where the files among them lie, and the targets of those that are links.
# An argument that is no file gives the current folder, or one that does not exist.
folders_of() {
    local word path
    for word in "${@#--*=}"; do
        for path in "$(realpath -ms -- "$word")" "$(realpath -m -- "$word")"; do
            # The engine would split a name at a colon or a comma.
            [[ ! -d ${path%/*} || ${path%/*} == *[:,]* ]] || echo "${path%/*}"
        done
    done 2>/dev/null | sort -u
}

mapfile -t inputs < <(folders_of "${problem[@]}" "${warm_up[@]}" "$folder/result.json")
bound=$(IFS=, && all=("$LOD_HPC_CACHE" "${inputs[@]}" "${binds[@]}") && echo "${all[*]}")
lod_hpc=("$engine" run --bind "$bound" "$image")
# A signal would also reach the engine's process that serves the image's files, and kill it.
stop_through=$folder/checkpoint
warm_caches
solve_into "$folder/result.json" "${problem[@]}" --checkpoint "$folder/checkpoint"
