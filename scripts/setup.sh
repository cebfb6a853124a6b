#!/bin/sh
# Make .venv with the pinned versions. The argument lists the extras, as in binary,dev.
set -eu
cd "$(dirname "$0")/.."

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

fail() {
    echo "error: $1" >&2
    exit 1
}

command -v "${CC:-gcc}" >/dev/null || command -v cc >/dev/null ||
    fail "fracfp needs a C compiler (Debian: apt install gcc)"
if ! usable .venv/bin/python; then
    python=$(find_python) ||
        fail "fracfp needs Python 3.12+ with venv and headers: on PATH (Debian 13: apt install python3-venv python3-dev), under pyenv, or through uv"
    "$python" -m venv --clear .venv
fi
.venv/bin/python -m pip --version >/dev/null 2>&1 || .venv/bin/python -m ensurepip >/dev/null # uv makes none
echo "Installing fracfp[$1] into .venv"
.venv/bin/python -m pip install --quiet -c constraints.txt -e ".[$1]"
