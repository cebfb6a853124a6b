"""Compare public mesh files with their manifest. Run as a script, on any number of ranks."""

import csv
import json
import sys
from pathlib import Path

import pytest

from fracfp import InputError, read_mesh
from fracfp.domain.measures import boundary_measures, region_measures, volume

folder = Path(sys.argv[1])
rows = list(csv.DictReader((folder / "manifest.csv").read_text().splitlines()))
for row in rows:
    path = folder / row["file"]
    if "+" in row["cell_type"]:
        with pytest.raises(InputError, match=r"mixed cell types.*one kind of cell"):
            read_mesh(path)
        continue
    for refine in (0, 1):
        domain = read_mesh(path, refine=refine)
        topology, dim = domain.mesh.topology, int(row["dimension"])
        assert topology.index_map(dim).size_global == int(row["cell_count"]) * 2 ** (dim * refine)
        assert domain.mesh.geometry.dim == int(row["geometric_dimension"])
        assert volume(domain) == pytest.approx(float(row["total_measure"]), rel=1e-8), path
        expected = {k.lstrip("#"): v for k, v in json.loads(row["boundary_groups"]).items()}
        found = boundary_measures(domain)
        if path.suffix == ".inp":  # the manifest does not count node sets as boundaries
            found = {name: found[name] for name in expected}
        assert found == pytest.approx(expected, rel=1e-8), path
        names = {name.lstrip("#") for name in json.loads(row["cell_groups"])}
        assert names <= set(region_measures(domain)), path
print(len(rows), "files")
