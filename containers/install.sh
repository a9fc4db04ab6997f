#!/usr/bin/env bash
# Installs Firedrake and the other dependencies of lod-hpc into a folder. With micromamba, mamba or
# conda at hand, MPI, PETSc and the compilers come from conda-forge, else from Debian and from source.
# Every step first looks at what is there, so one path builds, resumes and updates.
#
# usage: install.sh [--runtime-only] [--above-active] FOLDER
#   --runtime-only   leave out the tools that only the tests and the linters need
#   --above-active   build no Firedrake: use that of the active Python (status 3 if it is broken)
set -euo pipefail

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
pins=$here/constraints.txt
conda_file=$here/environment.yml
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

# ---- Python packages

# The records NAME-VERSION.dist-info of the packages that conda has installed.
records_of_conda() {
    grep -Erhos 'site-packages/[^/"]*\.(dist|egg)-info' "$environment/conda-meta" |
        cut -d / -f 2 | sort -u || true
}

find_site_packages() {
    site=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # pip writes INSTALLER last: without it, a package was interrupted and only looks installed.
    local record of_conda
    of_conda=$(records_of_conda)
    for record in "$site"/*.dist-info; do
        [[ -e $record/INSTALLER ]] || grep -qxF "${record##*/}" <<<"$of_conda" || rm -rf "$record"
    done
}

create_virtual_environment() {
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
            fail "python3 is $(python3 -V). Put Python 3.11 or newer first on PATH."
        rm -f "$environment"/bin/python*  # links to a Python that may be gone
        step "creating the environment" python3 -m venv "$environment"
    fi
    find_site_packages
}

has_pinned() { [[ -d $site/$1-$(sed -n "s/^$1==//p" "$pins").dist-info ]]; }
pip_install() { "$python" -m pip install --constraint "$pins" "$@"; }
# Without isolation, so that all extensions are built against the same NumPy, mpi4py and PETSc.
pip_build() { pip_install --verbose --no-build-isolation "$@"; }

# ---- MPI, HDF5 and PETSc from conda-forge

# Where these are shell functions, the variables name the programs behind them.
find_conda() {
    type -P micromamba || type -P mamba || type -P conda ||
        type -P "${MAMBA_EXE-}" || type -P "${CONDA_EXE-}"
}

conda_packages() { sed -n '/^dependencies:/,$ s/^ *- *//p' "$conda_file"; }

install_conda_packages() {
    local packages
    mapfile -t packages < <(conda_packages)
    # These link to the libraries that may now be replaced.
    [[ ! -e $conda_stamp ]] || "$python" -m pip uninstall --yes firedrake h5py libsupermesh
    rm -f "$conda_stamp"
    # `create` would refuse the folder for its log and its lock, and could not resume.
    mkdir -p "$environment/conda-meta"
    touch "$environment/conda-meta/history"
    # Not the builds for this very processor, which an older compute node could not run.
    CONDA_OVERRIDE_ARCHSPEC=${CONDA_OVERRIDE_ARCHSPEC:-$(uname -m)} "$1" install --yes \
        --prefix "$environment" --override-channels --channel conda-forge "${packages[@]}"
    # Firedrake chooses its flags by the name of MPI's compiler, and does not know conda's long ones.
    local wrappers=$environment/share/openmpi
    sed -i '/^compiler=/ c compiler=gcc' "$wrappers/mpicc-wrapper-data.txt"
    sed -i '/^compiler=/ c compiler=g++' "$wrappers/mpic++-wrapper-data.txt"
    conda_packages >"$conda_stamp"
}

stack_from_conda_forge() {
    local conda conda_stamp=$environment/conda-packages.txt
    announce "about 5 minutes"
    if [[ ! -e $conda_stamp || $(<"$conda_stamp") != "$(conda_packages)" ]]; then
        conda=$(find_conda) || fail "$environment needs packages from conda-forge." \
            "Put micromamba, mamba or conda on the PATH."
        step "installing MPI, PETSc and the compilers from conda-forge" \
            install_conda_packages "$conda"
    fi
    unset LD_LIBRARY_PATH
    export PATH=$environment/bin:$PATH HDF5_DIR=$environment
    find_site_packages
    # pip must leave alone what conda has installed.
    records_of_conda | sed 's/\([^-]*\).*/^\1==/' |
        grep -v -i -f - "$pins" >"$environment/pip-constraints.txt"
    pins=$environment/pip-constraints.txt
}

# ---- MPI and HDF5 from Debian, and PETSc from source

install_system_packages() {
    command -v dpkg-query >/dev/null || fail "without Debian's packages, the installer needs" \
        "micromamba, mamba or conda on the PATH. Or activate a Firedrake, and try again."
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
                "Put micromamba on the PATH, which needs neither, or ask an administrator to" \
                "run:"$'\n'"    apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    # apt refuses to work after an interrupted run of its own, until this has finished it.
    [[ -z $(ls -A /var/lib/dpkg/updates) ]] || step "finishing an interrupted apt-get" \
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive dpkg --configure --pending
    step "updating the list of system packages" "${as_root[@]}" apt-get update
    step "installing ${#missing[@]} system packages" "${as_root[@]}" \
        env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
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

stack_from_debian() {
    announce "about 15 minutes"
    [[ -x $environment/bin/lod-hpc ]] ||
        say "a new environment takes a third of that, and no root, with micromamba on the PATH."
    install_system_packages
    create_virtual_environment
    cores=$(env -u OMP_NUM_THREADS nproc)
    export PATH=$environment/bin:$PATH HDF5_PKGCONFIG_NAME=hdf5-openmpi
    step "installing the build tools" \
        pip_install pip setuptools wheel cython numpy mpi4py pkgconfig pybind11 patchelf
    has_pinned petsc || step "building PETSc, the long step" build_petsc
    has_pinned petsc4py || step "building petsc4py" build_petsc4py
    export PETSC_DIR=$site/petsc
}

# ---- Firedrake, on either stack or borrowed

announce() {
    [[ -x $environment/bin/lod-hpc ]] ||
        say "building Firedrake in $environment, once: $1 on two cores. Log: $log"
}

# h5py's wheels bring an HDF5 of their own, and Firedrake needs it to share PETSc's.
build_h5py() { CFLAGS="-O0 -g0" CC=mpicc HDF5_MPI=ON pip_build --no-binary h5py h5py; }

build_firedrake() {
    # The C files that come with the source are for another NumPy. Cython renews them only if these
    # files are newer, and conda keeps their dates. Unlike touch, sed leaves conda's cache alone.
    sed -i '' "$site"/{numpy,petsc4py}/*.pxd
    CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" CC=mpicc CXX=mpicxx pip_build 'firedrake[check]'
}

install_firedrake() {
    # shellcheck source-path=SCRIPTDIR source=own-stack.sh
    source "$here/own-stack.sh"
    unset PYTHONPATH CC CXX FC {C,CXX,CPP,F,LD}FLAGS
    # A cached wheel would ignore the build options, and may link to another environment.
    export PIP_NO_CACHE_DIR=1
    # An environment stays of the kind that it was begun as.
    if [[ -d $environment/conda-meta ]]; then
        stack_from_conda_forge
    elif [[ ! -e $environment/pyvenv.cfg ]] && find_conda >/dev/null; then
        stack_from_conda_forge
    else
        stack_from_debian
    fi
    # These need build isolation, which Firedrake's own step turns off.
    step "installing Firedrake's dependencies" \
        pip_install petsctools firedrake-rtree libsupermesh rtree cgen loopy islpy scipy
    has_pinned h5py || step "building h5py for MPI" build_h5py
    has_pinned firedrake || step "building Firedrake" build_firedrake
    pinned=('firedrake[check]')
    trial='from firedrake import *; assemble(1 * dx(UnitIntervalMesh(1)))'
}

borrow_firedrake() {
    if [[ ! -e $environment/above-active ]]; then
        if ! python3 -c 'import firedrake' >>"$log" 2>&1; then
            say "the active Firedrake fails to import, so it is not used: see $log"
            exit 3
        fi
        say "using the active Firedrake; the packages that it lacks go to $environment"
        create_virtual_environment
        python3 -c 'import site
for folder in [site.getusersitepackages()] * site.ENABLE_USER_SITE + site.getsitepackages():
    print(f"import site; site.addsitedir({folder!r})")' >"$site/active-firedrake.pth"
        touch "$environment/above-active"
    fi
    create_virtual_environment
    pins=/dev/null  # the versions that Firedrake was built with must stay
    pinned=()
    trial='import firedrake'
}

# ---- lod-hpc

# A line for each package that lod-hpc depends on, which setup.cfg alone says.
requirements() {
    "$python" -c 'import configparser, sys
setup = configparser.ConfigParser()
setup.read(sys.argv[1], encoding="utf-8")
print(setup["options"]["install_requires"])
if sys.argv[2] == "false": print(setup["options.extras_require"]["dev"])' "$setup" "$runtime_only"
}

install_requirements() { pip_install "${pinned[@]}" --requirement <(requirements); }

# write_command NAME MODULE FUNCTION
write_command() {
    cat >"$environment/bin/$1.part" <<END
#!$python
import sys

from $2 import $3

sys.exit($3())
END
    chmod +x "$environment/bin/$1.part"
    mv "$environment/bin/$1.part" "$environment/bin/$1"
}

# The pytest of a borrowed Firedrake would start that Firedrake's Python, which lacks our packages.
write_borrowed_commands() {
    local name module function
    requirements | "$python" -c 'import importlib.metadata, re, sys
for package in re.findall(r"^[\w.-]+", sys.stdin.read(), re.MULTILINE):
    for command in importlib.metadata.distribution(package).entry_points:
        if command.group == "console_scripts" and "." not in command.attr:
            print(command.name, command.module, command.attr)' |
        while read -r name module function; do
            [[ -e $environment/bin/$name ]] || write_command "$name" "$module" "$function"
        done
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
    recipe="$(cat "$pins" "$conda_file" "$setup" "$here/install.sh" | cksum) $runtime_only"
    if is_current; then exit 0; fi

    [[ $environment != *[[:space:]]* ]] ||
        fail "Firedrake cannot be built in '$environment'. Set LOD_HPC_ENV to a path without spaces."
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
    step "checking that Firedrake works" "$python" -c "$trial"
    [[ ! -e $environment/above-active ]] || write_borrowed_commands
    # It imports whichever lod_hpc is on the path, so that checkouts share one environment.
    write_command lod-hpc lod_hpc.cli.main main
    echo "$recipe" >"$stamp"
    say "[$(minutes)] the environment is ready"
}

# On one line, so that bash reads no further in a file that is edited during a long build.
main "$@"; exit
