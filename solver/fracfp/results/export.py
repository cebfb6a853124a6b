"""Exporting the frames as a collection of VTU files, which PyVista and every ParaView can read."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from fracfp.results.stored import Stored, named_fields
from fracfp.results.views import no_frames

_MESHIO_TYPES = {"interval": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def write_series(stored: Stored, path: Path) -> None:
    """Write the collection at `path`, and a file for each frame beside it."""
    if not len(stored.times):
        raise no_frames()
    path.parent.mkdir(parents=True, exist_ok=True)
    points = np.pad(stored.points, [(0, 0), (0, 3 - stored.points.shape[1])])
    cells = [(_MESHIO_TYPES.get(stored.cell_type, stored.cell_type), np.array(stored.cells))]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for frame, t in enumerate(stored.times.tolist()):
        arrays = {name: np.array(u[frame]) for name, u in named_fields(stored).items()}
        name = f"{path.stem}_{frame:06d}.vtu"
        meshio.vtu.write(path.with_name(name), meshio.Mesh(points, cells, arrays))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(t), part="0", file=name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
