#!/usr/bin/env bash
# Build docker/Dockerfile with buildah on a base made from the host's Debian mirror, run a 2D and a
# 3D case in it on 2 ranks, and compare them with the host's results. Needs root and micromamba, and
# no engine or registry.
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$work/store" --runroot "$work/run" --storage-driver vfs "$@"; }
quietly() { "$@" >"$work/log" 2>&1 || { cat "$work/log"; exit 1; }; }
chmod 755 "$work"

apt-get update -qq
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
quietly mmdebstrap --variant=minbase --include=ca-certificates trixie "$work/base.tar" "$mirror"
base=$(buildah from scratch)
quietly buildah add "$base" "$work/base.tar" /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
quietly buildah commit --rm "$base" base

# The host's micromamba stands in for the image that holds it.
tool=$(buildah from scratch)
quietly buildah add "$tool" "$(realpath "$(command -v micromamba)")" /bin/micromamba
quietly buildah commit --rm "$tool" micromamba

# micromamba, pip and apt trust what the host trusts, during the build only.
mkdir "$work/trust"
cp /etc/ssl/certs/ca-certificates.crt "$work/trust/"
printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' >"$work/pip.conf"
quietly buildah build --pull-never --build-arg BASE=localhost/base \
    --build-arg MICROMAMBA=localhost/micromamba -t fracfp \
    -v "$work/trust:/etc/ssl/certs:ro" -v "$work/pip.conf:/etc/pip.conf:ro" -f "$root/docker/Dockerfile" "$root"
read -ra entrypoint <<<"$(buildah inspect --type image --format '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}' fracfp)"
container=$(buildah from --pull-never fracfp)
test "$(buildah run "$container" "${entrypoint[@]}" sh -c 'id -u')" = 20000
test -z "$(buildah run "$container" find /opt/fracfp -perm /6000 -type f)"
buildah run "$container" sh -c 'ls /opt/fracfp/conda-meta/fenics-dolfinx-0.11* && ! pip show -q dolfinx-solver-real'

# The first case runs as the owner of the folder, and the second with --user.
caller=4321
mkdir "$work/data"
cp -r "$root/demos" "$root/meshes" "$work/data"
chown -R $caller:$caller "$work/data"
user=()
for name in polygon polyhedron; do
    arguments=(run "demos/$name.toml" --quiet --set time.steps=48 mesh.refine=0)
    buildah run "${user[@]}" -v "$work/data:/data" "$container" \
        "${entrypoint[@]}" mpirun -n 2 fracfp "${arguments[@]}"
    test "$(stat -c %u:%g "$work/data/$name-results/observables.csv")" = $caller:$caller
    (cd "$root" && .venv/bin/mpirun -n 2 .venv/bin/fracfp "${arguments[@]}" --out "$work/$name")
    PYTHONPATH=$root/tests "$root/.venv/bin/python" - "$work/$name" "$work/data/$name-results" <<'END'
import sys
import fracfp
from support import assert_same_results

host, image = map(fracfp.load, sys.argv[1:])
assert (image.summary["status"], image.summary["ranks"]) == ("done", 2)
assert_same_results(host, image, 1e-7)
print("the image agrees with the host to", abs(host.fields - image.fields).max() / host.fields.max())
END
    user=(--user "$caller:$caller")
done
