#!/bin/sh
# conda_environment.sh TOOL FOLDER [MPI]
# Make the environment of environment.yml with micromamba, mamba or conda. MPI is mpich or openmpi.
# Also write FOLDER/constraints.txt, with which pip leaves conda-forge's packages as they are and
# gives all others their tested versions.
set -euf
source=$(dirname "$0")/..

packages=$(sed -n '/^dependencies:/,$s/^  - //p' "$source/environment.yml" | sed "s/^mpich\$/${3:-mpich}/")
# shellcheck disable=SC2086
"$1" create --yes --quiet --prefix "$2" --override-channels --channel conda-forge $packages >/dev/null

"$2/bin/python" -I -m pip list --format=freeze | cat - "$source/constraints.txt" |
    awk -F == '{ name = tolower($1); gsub(/_/, "-", name) } !seen[name]++' >"$2/constraints.txt"
