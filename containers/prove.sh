#!/usr/bin/env bash
# Builds lod-hpc.def with Apptainer as an ordinary user, and runs test_container_image.py on it.
# Needs micromamba and 6 GB, and root for the local SLURM. A second run updates the first's image.
#
# usage: prove.sh [--debootstrap] FOLDER [OPTIONS OF PYTEST...]
#   --debootstrap   make the base image here, where no registry of images can be reached
set -euo pipefail

checkout=$(dirname "$(dirname "$(realpath "$0")")")
# shellcheck source-path=SCRIPTDIR source=../slurm/isolation.sh
source "$checkout/slurm/isolation.sh"

say() { echo "==== $*"; }

# The same as the usual base: a minimal Debian with micromamba. It trusts what this machine trusts.
bootstrap() {
    local base=$work/base certificates=/etc/ssl/certs/ca-certificates.crt
    [[ ! -e $base/bin/micromamba ]] || return 0
    needs debootstrap:debootstrap
    rm -rf --one-file-system "$base"
    debootstrap --variant=minbase bookworm "$base"
    find "$base/dev" -mindepth 1 -delete  # an ordinary user cannot copy devices
    install -D -m 644 $certificates "$base$certificates"
    printf '[global]\ncert = %s\n' $certificates >"$base/etc/pip.conf"
    [[ -z ${PIP_INDEX_URL-} ]] || echo "index-url = $PIP_INDEX_URL" >>"$base/etc/pip.conf"
    chown -R -h nobody: "$base"
    install -o nobody -g nogroup "$(type -P micromamba)" "$base/bin"
}

# build OPTIONS...: without root, and with a cluster's variables in the way.
build() {
    rm -rf "$work/source"
    mkdir "$work/source"
    (cd "$checkout" && cp -r README.md pyproject.toml setup.cfg containers lod_hpc "$work/source")
    chown -R nobody: "$work/source"
    setpriv --reuid nobody --regid nogroup --clear-groups env --chdir "$work/source" \
        HOME="$work" APPTAINER_CONFIGDIR="$work/.apptainer" APPTAINER_CACHEDIR="$work" \
        APPTAINER_TMPDIR="$work" PATH="$folder/host/bin:/usr/bin:/bin" PETSC_DIR=/host/petsc CC=icc \
        apptainer build --force --sandbox "$@" "$work/image" containers/lod-hpc.def
}

build_on() { build --build-arg bootstrap=localimage --build-arg "base=$1"; }

use_debootstrap=false
if [[ ${1-} == --debootstrap ]]; then use_debootstrap=true && shift; fi
[[ $# -ge 1 && $1 != -* ]] || fail "usage: prove.sh [--debootstrap] FOLDER [OPTIONS OF PYTEST...]"
((EUID == 0)) || fail "the local SLURM needs root. Run this with sudo."
type -P micromamba >/dev/null || fail "Apptainer comes from conda-forge. Put micromamba on the PATH."
folder=$(realpath -m "$1")
work=$folder/work
[[ -d $work || -z $(ls -A "$folder" 2>/dev/null) ]] || fail "$folder is not empty. Name a new folder."
umask 022
install -d -o nobody "$work"

say "the host's Apptainer and mpiexec"
[[ -x $folder/host/bin/apptainer ]] || micromamba create --yes --quiet --prefix "$folder/host" \
    --override-channels --channel conda-forge apptainer=1.4.5 openmpi=5.0.11

say "building the image as a folder"
if [[ -d $work/image ]]; then
    build_on "$work/image"
elif $use_debootstrap; then
    bootstrap
    build_on "$work/base"
else
    build
fi

say "packing it into a file"
PATH=$folder/host/bin:$PATH apptainer build --force --mksquashfs-args '-comp lz4' \
    "$folder/lod-hpc.sif" "$work/image"

say "using both"
cd "$checkout"
LOD_HPC_PROOF=$folder slurm/local-cluster.sh ./run pytest tests/deployment/test_container_image.py "${@:2}"
