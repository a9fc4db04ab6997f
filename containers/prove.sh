#!/usr/bin/env bash
# Tries lod-hpc.def without Singularity or Apptainer: runs its %post in a fresh Debian, then uses
# the result read-only as an ordinary user. Needs root, debootstrap and 2 GB. Run again, it resumes.
#
# usage: prove.sh FOLDER
set -euo pipefail

fail() { echo "prove.sh: $*" >&2; exit 1; }
say() { echo "==== $*"; }

bootstrap() {
    [[ $(<"$sections/from") == debian:12* ]] || fail "the image is no longer based on Debian 12."
    [[ ! -e $folder/bootstrapped ]] || return 0
    rm -rf --one-file-system "$root"
    debootstrap --variant=minbase bookworm "$root"
    touch "$folder/bootstrapped"
}

copy_files() {
    rm -rf "$root/opt/lod-hpc/source"
    while read -r source target; do
        mkdir -p "$root$(dirname "$target")"
        cp -r "$checkout/$source" "$root$target"
    done <"$sections/files"
    cp -r "$sections/." "$root/.sections"
    cp -L /etc/hosts /etc/resolv.conf "$root/etc"
}

# What the engines bind by default.
bind_host() {
    for path in /dev /proc /sys /tmp; do mount --rbind $path "$1$path"; done
}

run_post() {
    # Nothing of the host's environment but its way to the package registries.
    local name settings=()
    for name in PIP_INDEX_URL PIP_DEFAULT_TIMEOUT http_proxy https_proxy no_proxy; do
        [[ -z ${!name-} ]] || settings+=("$name=${!name}")
    done
    if [[ -n ${PIP_CERT-} ]]; then
        cp "$PIP_CERT" "$root/.sections/certificates"
        settings+=(PIP_CERT=/.sections/certificates)
    fi
    env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root "${settings[@]}" \
        chroot "$root" sh -e /.sections/post
}

# as_user COMMAND...: on the host, as a user without a home, with a PETSc of the host's in the way.
as_user() {
    setpriv --reuid nobody --regid nogroup --clear-groups env -i --chdir "$work" \
        PATH=/usr/bin:/bin HOME=/nonexistent TMPDIR="$work" PETSC_DIR=/host/petsc \
        OMPI_MCA_rmaps_base_oversubscribe=1 "$@"
}

use_image() {
    image=$(mktemp -d /var/tmp/lod-hpc-image.XXXXXX) work=$(mktemp -d /tmp/lod-hpc-proof.XXXXXX)
    trap 'umount --lazy "$image"; rmdir "$image"; rm -rf "$work"' EXIT
    chown nobody "$work"
    mount --bind -o ro "$root" "$image"
    bind_host "$image"
    # As an unprivileged engine starts a program: in a user namespace, after %environment.
    local execute=(unshare --map-current-user --root "$image" --wd "$work"
        sh -c '. /.sections/environment && exec "$@"' sh)
    local run=("${execute[@]}" sh /.sections/runscript)
    local problem=(solve --fine 128 --coarse 8 --degree 1 --oversampling 2 --json)

    say "the installation cannot be written to"
    as_user "${execute[@]}" test ! -w /opt/lod-hpc/env
    say "%test, under a TMPDIR that the image lacks"
    as_user TMPDIR=/host/scratch "${execute[@]}" sh /.sections/test
    say "%runscript: the default problem"
    as_user "${run[@]}" solve
    test -s "$work/solution.png"
    say "one rank, two under the image's mpiexec, two under the host's"
    as_user "${run[@]}" "${problem[@]}" >"$work/alone.json"
    as_user "${execute[@]}" mpiexec -n 2 lod-hpc "${problem[@]}" >"$work/inside.json"
    as_user mpiexec -n 2 "${run[@]}" "${problem[@]}" >"$work/outside.json"
    as_user "${execute[@]}" python -c 'import json, math
alone, *pairs = (json.load(open(f"{name}.json")) for name in ("alone", "inside", "outside"))
for result in pairs:
    print(result["ranks"], "ranks:", result["energy"], "against", alone["energy"])
    assert result["ranks"] == 2 and math.isclose(result["energy"], alone["energy"], rel_tol=1e-10)'
}

[[ $# == 1 && $1 != -* ]] || fail "usage: prove.sh FOLDER"
((EUID == 0)) || fail "debootstrap and chroot need root. Run this with sudo."
command -v debootstrap >/dev/null || fail "debootstrap is missing: apt-get install debootstrap"
# In namespaces of its own, no mount and no process outlives this script.
(($$ == 1)) || exec unshare --pid --mount-proc --kill-child bash "$0" "$@"
trap 'exit 130' INT TERM

checkout=$(dirname "$(dirname "$(realpath "$0")")")
folder=$(realpath -m "$1")
root=$folder/root sections=$folder/sections
[[ -d $sections || -z $(ls -A "$folder" 2>/dev/null) ]] || fail "$folder is not empty. Name a new folder."
umask 022

say "parsing the definition file"
"$checkout/run" python "$checkout/containers/definition.py" "$checkout/containers/lod-hpc.def" "$sections"
say "a fresh Debian in $root"
bootstrap
say "%files and %post"
copy_files
bind_host "$root"
run_post
use_image
say "the definition file works"
