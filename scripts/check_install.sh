#!/usr/bin/env bash
# Install from a built wheel and from a git URL, outside the checkout, and solve a case with each.
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$root" source
"$root/.venv/bin/python" -m build --wheel --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
wheel=$(echo "$work"/dist/*.whl)

for requirement in "${wheel}[binary]" "fracfp[binary] @ git+file://localhost$root"; do
    rm -rf env trial*
    "$root/.venv/bin/python" -m venv env
    env/bin/pip install --quiet -c "$root/constraints.txt" "$requirement"
    env/bin/fracfp new trial
    env/bin/mpirun -n 2 env/bin/fracfp run trial.toml --quiet
    test -s trial-results/report.png
    echo "installed and solved: $requirement"
done
env/bin/fracfp paper --quick | tail -n 1
