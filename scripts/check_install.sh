#!/usr/bin/env bash
# Install fracfp by each route outside the checkout, and solve a case with each. No environment is
# activated. It needs micromamba, and .venv with the dev extra.
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
quietly() { "$@" >"$work/log" 2>&1 || { cat "$work/log"; exit 1; }; }

git clone --quiet "$root" source
quietly "$root/.venv/bin/python" -m build --outdir dist source # a wheel, by way of the sdist

# A built package and a git URL, beside the official DOLFINx and with no program of the machine's.
sh "$root/scripts/conda_environment.sh" micromamba "$work/env"
for requirement in "$work"/dist/*.whl "fracfp @ git+file://localhost$root"; do
    quietly env/bin/pip install -c env/constraints.txt "$requirement"
    bare=(env -i "PATH=$work/nothing" "HOME=$work")
    "${bare[@]}" env/bin/fracfp new trial
    "${bare[@]}" env/bin/mpirun -n 2 env/bin/fracfp run trial.toml --quiet
    test -s trial-results/report.png
    "${bare[@]}" env/bin/fracfp paper --quick --overwrite | tail -n 1
    echo "installed and solved: $requirement"
    quietly env/bin/pip uninstall --yes fracfp
    rm -r trial*
done

# With no conda tool on PATH, `make demo` falls back on the third party's wheel.
mkdir programs
IFS=: read -ra folders <<<"$PATH"
for folder in "${folders[@]}"; do
    [ ! -d "$folder" ] || find "$(realpath "$folder")" -mindepth 1 -maxdepth 1 \
        ! -name micromamba ! -name mamba ! -name conda -exec cp -sn -t programs {} + 2>/dev/null || true
done
quietly env "PATH=$work/programs" make -C source demo
grep -q "third party's wheel" log
test -s source/results/polygon/report.png
source/.venv/bin/python -c "import dolfinx, dolfinx_solver, fracfp" # in this order too
echo "installed and solved: the extra binary"
