#!/bin/sh
# setup.sh FOLDER MPI [EXTRA]
# Make an environment in FOLDER, and install this checkout into it with the tested versions.
# It holds conda-forge's DOLFINx if a conda tool is on PATH, and otherwise a third party's wheel.
set -eu
cd "$(dirname "$0")/.."
folder=$PWD/$1 mpi=$2 extras=${3:-}

fail() {
    echo "error: $1" >&2
    exit 1
}

usable() {
    "$1" -c 'import ensurepip, os, sys, sysconfig
sys.exit(sys.version_info < (3, 12) or not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null
}

find_python() {
    for python in ${PYTHON:-} python3.12 python3.13 python3 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3; do
        usable "$python" && echo "$python" && return
    done
    command -v uv >/dev/null || return 1
    python=$(uv python find '>=3.12' 2>/dev/null) && usable "$python" && echo "$python" && return
    uv python install 3.12 >&2 && uv python find --managed-python 3.12
}

# The file .recipe tells whether a finished conda environment is up to date.
recipe() { echo "$folder $mpi" | cat - environment.yml constraints.txt; }

with_conda() {
    if [ -e "$folder" ] && [ ! -d "$folder/conda-meta" ] && [ ! -e "$folder/.binary" ]; then
        fail "$folder was not made by this script; move it away, and try again"
    fi
    echo "Installing conda-forge's DOLFINx into $folder (about 2 GB)"
    rm -rf "$folder"
    sh scripts/conda_environment.sh "$1" "$folder" "$mpi"
    echo "export PATH=\"$folder/bin:\$PATH\"" >"$folder/bin/activate"
    recipe >"$folder/.recipe"
}

with_wheel() {
    if [ "$mpi" != mpich ] || [ -d "$folder/conda-meta" ]; then
        fail "building $folder needs micromamba, mamba or conda on PATH"
    fi
    echo "No conda tool is on PATH, so DOLFINx comes from dolfinx-solver-real, a third party's wheel for Linux."
    echo "For the FEniCS project's own build, put micromamba, mamba or conda on PATH, remove $1 and run this again."
    command -v "${CC:-gcc}" >/dev/null || command -v cc >/dev/null ||
        fail "the wheel needs a C compiler (Debian: apt install gcc)"
    if ! usable "$folder/bin/python"; then
        python=$(find_python) ||
            fail "the wheel needs Python 3.12+ with venv and headers: on PATH (Debian 13: apt install python3-venv python3-dev), under pyenv, or through uv"
        "$python" -m venv --clear "$folder"
    fi
    touch "$folder/.binary"
    "$folder/bin/python" -m pip --version >/dev/null 2>&1 || "$folder/bin/python" -m ensurepip >/dev/null # uv makes none
    cp constraints.txt "$folder"
    extras=binary${extras:+,$extras}
}

if ! recipe | cmp -s - "$folder/.recipe"; then
    if tool=$(command -v micromamba || command -v mamba || command -v conda); then
        with_conda "$tool"
    else
        with_wheel "$1"
    fi
fi
echo "Installing fracfp${extras:+[$extras]} into $folder"
"$folder/bin/python" -I -m pip install --quiet --root-user-action=ignore -c "$folder/constraints.txt" -e ".${extras:+[$extras]}"
# pip compiles no bytecode for an editable install, and a job may not be allowed to write any.
"$folder/bin/python" -I -m compileall -q solver
