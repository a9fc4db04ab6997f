#!/usr/bin/env bash
# Builds PETSc, Firedrake and the other dependencies of lod-hpc into a virtual environment.
# Every step first looks at what is there, so one path builds, resumes and updates.
#
# usage: install.sh [--runtime-only] [--above-active] FOLDER
#   --runtime-only   leave out the tools that only the tests and the linters need
#   --above-active   build no Firedrake: use that of the active Python (status 3 if it is broken)
set -euo pipefail

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
pins=$here/constraints.txt
setup=$here/../setup.cfg

system_packages=(
    build-essential gfortran pkg-config ninja-build openmpi-bin libopenmpi-dev libopenblas-dev
    libhdf5-openmpi-dev libmumps-dev libscalapack-openmpi-dev libsuitesparse-dev libmetis-dev
    libptscotch-dev libhwloc-dev zlib1g-dev
)

say() { echo "lod-hpc: $*" >&2; }
fail() { say "$@"; exit 1; }
minutes() { printf '%d:%02d' $((SECONDS / 60)) $((SECONDS % 60)); }

# step TITLE COMMAND...: runs the command into the log, with a sign of life every half minute.
step() {
    say "[$(minutes)] $1"
    echo "==== $(date '+%F %T') $1" >>"$log"
    current_step=$1
    (
        exec 9>&-  # the lock must not outlive the build
        ticks=0
        while sleep 1 2>/dev/null && kill -0 $$ 2>/dev/null; do
            ((++ticks % 30)) || say "[$(minutes)]   $(tail -n 1 "$log" | tr -s ' ' | cut -c 1-76)"
        done
    ) </dev/null >/dev/null &
    ticker=$!
    "${@:2}" </dev/null >>"$log" 2>&1
    kill "$ticker"
    current_step=
}

report_unfinished_step() {
    [[ -n ${current_step-} ]] || return 0
    kill "$ticker" 2>/dev/null || true
    tail -n 15 "$log"
    say "stopped while $current_step. The whole log is $log."
    say "the same command resumes from this step."
}

install_system_packages() {
    command -v dpkg-query >/dev/null || fail "the installer needs Debian or a system like it." \
        "Install Firedrake (https://www.firedrakeproject.org/install), activate it and try again."
    case $(command -v python3) in
        "" | /usr/bin/* | /bin/*) system_packages+=(python3-dev python3-venv) ;;
    esac
    local package missing=() as_root=()
    for package in "${system_packages[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        sudo -n true 2>/dev/null || { [[ -t 0 ]] && command -v sudo >/dev/null && sudo -v; } ||
            fail "system packages are missing, and you are not root and have no sudo." \
                "Ask an administrator to run:"$'\n'"    apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    # apt refuses to work after an interrupted run of its own, until this has finished it.
    [[ -z $(ls -A /var/lib/dpkg/updates) ]] || step "finishing an interrupted apt-get" \
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive dpkg --configure --pending
    step "updating the list of system packages" "${as_root[@]}" apt-get update
    step "installing ${#missing[@]} system packages" "${as_root[@]}" \
        env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

create_environment() {
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
            fail "python3 is $(python3 -V). Put Python 3.11 or newer first on PATH."
        rm -f "$environment"/bin/python*  # links to a Python that may be gone
        step "creating the environment" python3 -m venv "$environment"
    fi
    site=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # pip writes INSTALLER last: without it, a package was interrupted and only looks installed.
    local record
    for record in "$site"/*.dist-info; do
        [[ -e $record/INSTALLER ]] || rm -rf "$record"
    done
}

has_pinned() { [[ -d $site/$1-$(sed -n "s/^$1==//p" "$pins").dist-info ]]; }
pip_install() { "$python" -m pip install --constraint "$pins" "$@"; }
# Without isolation, so that all extensions are built against the same NumPy, mpi4py and PETSc.
pip_build() { pip_install --verbose --no-build-isolation "$@"; }

# requirements SECTION KEY: a list of setup.cfg, which alone says what lod-hpc depends on.
requirements() {
    "$python" -c 'import configparser, sys
setup = configparser.ConfigParser()
setup.read(sys.argv[1], encoding="utf-8")
print(setup.get(*sys.argv[2:]))' "$setup" "$@"
}

build_h5py() {
    CFLAGS="-O0 -g0" CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
        pip_build --no-binary h5py h5py
}

build_petsc() {
    local lib
    lib=/usr/lib/$(gcc -print-multiarch)
    libraries() { printf "$lib/%s.so\n" "$@" | paste -s -d ,; }
    # Firedrake warns at every import without PT-Scotch. Debian's hypre is too old for this PETSc.
    local options=(
        --with-fortran-bindings=0 --with-x=0 --with-cudac=0 --with-hipc=0 --with-syclc=0
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 "--with-make-np=$cores"
        --with-zlib --with-metis --with-mumps
        --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi
        --with-hdf5-include=/usr/include/hdf5/openmpi
        "--with-hdf5-lib=[$(libraries hdf5/openmpi/libhdf5{_hl,})]"
        --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[$(libraries lib{pt,}{esmumps,scotch,scotcherr})]"
        --with-suitesparse-include=/usr/include/suitesparse
        "--with-suitesparse-lib=[$(libraries lib{spqr,umfpack,klu,cholmod,amd,suitesparseconfig})]"
    )
    "$python" -m pip uninstall --yes petsc4py firedrake  # they link to the PETSc that is replaced
    PETSC_CONFIGURE_OPTIONS=${options[*]} pip_build petsc
}

# Thin wrappers gain nothing from the optimiser, which would take minutes over them.
build_petsc4py() { CFLAGS="-O0 -g0" pip_build petsc4py; }

build_firedrake() {
    PETSC_DIR=$site/petsc CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" CC=mpicc CXX=mpicxx \
        pip_build 'firedrake[check]'
}

install_firedrake() {
    [[ -x $environment/bin/lod-hpc ]] ||
        say "building Firedrake in $environment, once: about 15 minutes on two cores. Log: $log"
    install_system_packages
    create_environment
    cores=$(env -u OMP_NUM_THREADS nproc)
    unset PETSC_DIR PETSC_ARCH PYTHONPATH
    # A cached wheel would ignore the build options, and may link to another environment.
    export PIP_NO_CACHE_DIR=1 PATH=$environment/bin:$PATH
    step "installing the build tools" \
        pip_install pip setuptools wheel cython numpy mpi4py pkgconfig pybind11 patchelf
    # These need build isolation, which Firedrake's own step turns off.
    step "installing Firedrake's dependencies" \
        pip_install petsctools firedrake-rtree libsupermesh rtree cgen loopy islpy scipy
    has_pinned h5py || step "building h5py for MPI" build_h5py
    has_pinned petsc || step "building PETSc, the long step" build_petsc
    has_pinned petsc4py || step "building petsc4py" build_petsc4py
    has_pinned firedrake || step "building Firedrake" build_firedrake
    pinned=('firedrake[check]')
}

borrow_firedrake() {
    if [[ ! -e $environment/above-active ]]; then
        if ! python3 -c 'import firedrake' >>"$log" 2>&1; then
            say "the active Firedrake fails to import, so it is not used: see $log"
            exit 3
        fi
        say "using the active Firedrake; the packages that it lacks go to $environment"
        create_environment
        python3 -c 'import site
for folder in [site.getusersitepackages()] * site.ENABLE_USER_SITE + site.getsitepackages():
    print(f"import site; site.addsitedir({folder!r})")' >"$site/active-firedrake.pth"
        touch "$environment/above-active"
    fi
    create_environment
    pins=/dev/null  # the versions that Firedrake was built with must stay
    pinned=()
}

install_requirements() {
    pip_install "${pinned[@]}" --requirement <(
        requirements options install_requires
        $runtime_only || requirements options.extras_require dev
    )
}

# The command imports whichever lod_hpc is on the path, so that checkouts share one environment.
write_command() {
    cat >"$environment/bin/lod-hpc.part" <<END
#!$python
import sys

from lod_hpc.cli.main import main

sys.exit(main())
END
    chmod +x "$environment/bin/lod-hpc.part"
    mv "$environment/bin/lod-hpc.part" "$environment/bin/lod-hpc"
}

is_current() { [[ -x $python && -e $stamp && $(<"$stamp") == "$recipe" ]]; }

main() {
    runtime_only=false above_active=false
    while (($# > 1)); do
        case $1 in
            --runtime-only) runtime_only=true ;;
            --above-active) above_active=true ;;
            *) break ;;
        esac
        shift
    done
    [[ $# == 1 && $1 != -* ]] || fail "usage: install.sh [--runtime-only] [--above-active] FOLDER"
    environment=$(realpath -m "$1")
    python=$environment/bin/python log=$environment/install.log stamp=$environment/installed
    recipe="$(cat "$pins" "$setup" "$here/install.sh" | cksum) $runtime_only"
    if is_current; then exit 0; fi

    [[ $environment != *[[:space:]]* ]] ||
        fail "PETSc cannot be built in '$environment'. Set LOD_HPC_ENV to a path without spaces."
    { mkdir -p "$environment" && exec 9>"$environment/install.lock"; } 2>/dev/null ||
        fail "cannot write to $environment. Set LOD_HPC_ENV to a folder of your own."
    if ! flock --nonblock 9; then
        say "waiting for another process that is building $environment"
        flock 9 || fail "cannot lock $environment. Set LOD_HPC_ENV to a file system with locks."
    fi
    if is_current; then exit 0; fi

    rm -f "$stamp"
    trap report_unfinished_step EXIT
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    if $above_active || [[ -e $environment/above-active ]]; then
        borrow_firedrake
    else
        install_firedrake
    fi
    step "installing the dependencies of lod-hpc" install_requirements
    step "checking that Firedrake imports" "$python" -c 'import firedrake'
    write_command
    echo "$recipe" >"$stamp"
    say "[$(minutes)] the environment is ready"
}

# On one line, so that bash reads no further in a file that is edited during a long build.
main "$@"; exit
