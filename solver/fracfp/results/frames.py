"""Writing fields.vtkhdf, which holds u at chosen times (frames) for ParaView and `fracfp.load`.

The whole file is laid out before the first frame. Adding a frame then changes no HDF5 structure:
its values and its checksum are written in place, and the count of frames goes up. So the file stays
readable if the run is killed.

The values are in the array u, or in one array for each species, which has its name.

Cells of degree 2 and 3 are stored as straight sub-cells on the same nodes.
"""

from collections.abc import Iterable
from itertools import product
from pathlib import Path

import h5py
import numpy as np

from fracfp.base.parallel import on_root
from fracfp.domain.lattice import VTK_TYPES
from fracfp.results.checkpoint import damaged
from fracfp.results.disk import replacing, sync, write_slabs, writing
from fracfp.results.kept import sub_cells
from fracfp.results.loading import CHECKSUMS, SPECIES, verified_checksums
from fracfp.results.ordering import Ordering, cell_ordering
from fracfp.space.elements import Elements


class Frames:
    """Writes the frames at `times`, of which the first `count` are on disk. All is collective."""

    def __init__(
        self,
        path: Path,
        space: Elements,
        ordering: Ordering,
        times: list[float],
        count: int,
        species: list[str],
    ) -> None:
        """`species` are the names of the species. Without any, that is one empty name."""
        self._species, self._arrays = species, [name or "u" for name in species]
        self._path, self._space, self._ordering, self._comm = path, space, ordering, space.comm
        self.times, self.count = times, count
        self._planned: list[float] = []
        self._offsets: list[int] = []
        self._checksums: list[int] = []
        if count:
            self._planned, self._offsets, self._checksums = on_root(self._comm, self._inspect)

    def open(self) -> None:
        """Make the file ready for the remaining frames, keeping the first `count`."""
        if self.count and self._planned == self.times:
            self._publish(self._path)
        elif self.times:
            with replacing(self._comm, self._path) as draft:
                before, self._offsets = self._offsets, self._lay_out(draft)
                for frame, (old, new) in product(
                    range(self.count), zip(before, self._offsets, strict=False)
                ):
                    with writing(self._comm, self._path):
                        place = self._place(frame)
                        slab = np.fromfile(
                            self._path, "<f8", self._ordering.count, offset=old + place
                        )
                    write_slabs(self._comm, draft, self._path, new + place, slab)
                self._publish(draft)

    def append(self, values: Iterable[np.ndarray]) -> None:
        """Add a frame, from the nodal values of each species."""
        for u, offset in zip(values, self._offsets, strict=True):
            slab = self._ordering.to_slab(u).astype("<f8", copy=False)
            write_slabs(self._comm, self._path, self._path, offset + self._place(self.count), slab)
            self._checksums.append(self._ordering.checksum(slab))
        self.count += 1
        self._publish(self._path)

    def read(self, t: float) -> list[np.ndarray]:
        """Return the nodal values of each species in the frame at this time."""
        place, count = self._place(self.times.index(t)), self._ordering.count
        with writing(self._comm, self._path):
            slabs = [np.fromfile(self._path, "<f8", count, offset=o + place) for o in self._offsets]
        return [self._ordering.from_slab(slab) for slab in slabs]

    def _place(self, frame: int) -> int:
        return 8 * (frame * self._ordering.total + self._ordering.start)

    def _publish(self, path: Path) -> None:
        """Record the checksums, and only then the number of frames, which makes them visible."""
        with writing(self._comm, self._path):
            if self._comm.rank == 0:
                with h5py.File(path, "r+", locking=False) as file:
                    file[CHECKSUMS][: len(self._checksums)] = np.array(self._checksums, np.uint64)
                sync(path)
                with h5py.File(path, "r+", locking=False) as file:
                    file["VTKHDF/Steps"].attrs.modify("NSteps", self.count)
                sync(path)

    def _inspect(self) -> tuple[list[float], list[int], list[int]]:
        """Verify an existing file, and return its planned times, its arrays' offsets and the
        frames' checksums.

        The list of times is empty for a file of format 1, which has to be laid out again.
        """
        try:
            with h5py.File(self._path, "r", locking=False) as file:
                steps, arrays = (
                    file["VTKHDF/Steps"],
                    [file[f"VTKHDF/PointData/{name}"] for name in self._arrays],
                )
                times, whole = steps["Values"][:].tolist(), steps.attrs["NSteps"] >= self.count
                whole &= all(len(u) == len(times) * self._ordering.total for u in arrays)
                offsets, current = [u.id.get_offset() for u in arrays], CHECKSUMS in file
                checksums = verified_checksums(file, self.count) if whole else []
        except ValueError as error:
            raise damaged(self._path, str(error)) from None
        except (OSError, KeyError):
            raise damaged(self._path, "it is missing or unreadable") from None
        if not whole or times[: self.count] != self.times[: self.count]:
            raise damaged(self._path, "it lacks frames that the checkpoint saw")
        return times * current, offsets, checksums

    def _lay_out(self, path: Path) -> list[int]:
        """Write the mesh, reserve room for the frames, and return the offset of each array."""
        space, nodes, cells = self._space, self._ordering, cell_ordering(self._space)
        local = sub_cells(space.V)
        _, pieces, width = local.shape
        shape = nodes.total, cells.total * pieces, width
        with writing(self._comm, self._path):
            offsets = self._skeleton(path, *shape) if self._comm.rank == 0 else {}
        offsets = self._comm.bcast(offsets)

        first, count = cells.start * pieces, cells.count * pieces
        places = np.arange(nodes.start, nodes.start + nodes.count, dtype=float)
        numbers = space.function(nodes.from_slab(places)).x.array.astype("<i8")
        arrays = {
            "Points": (
                3 * nodes.start,
                nodes.to_slab(space.V.tabulate_dof_coordinates()[: space.size]),
            ),
            "Connectivity": (first * width, cells.to_slab(numbers[local])),
            "Offsets": (first, width * np.arange(first, first + count + 1, dtype="<i8")),
            "Types": (first, np.full(count, VTK_TYPES[space.mesh.topology.cell_name()], np.uint8)),
        }
        for name, (start, values) in arrays.items():
            write_slabs(
                self._comm, path, self._path, offsets[name] + start * values.itemsize, values
            )
        return [offsets[f"PointData/{name}"] for name in self._arrays]

    def _skeleton(self, path: Path, points: int, cells: int, width: int) -> dict[str, int]:
        """Create the HDF5 structure, and return the offset in the file of each large data set."""
        frames = len(self.times)
        small = {
            "NumberOfPoints": [points],
            "NumberOfCells": [cells],
            "NumberOfConnectivityIds": [cells * width],
            "Steps/Values": np.array(self.times, dtype=float),
            "Steps/NumberOfParts": [1] * frames,
            **{f"Steps/PointDataOffsets/{n}": points * np.arange(frames) for n in self._arrays},
        } | {
            f"Steps/{kind}Offsets": [0] * frames
            for kind in ("Part", "Point", "Cell", "ConnectivityId")
        }
        large = {
            "Points": ((points, 3), "<f8"),
            "Connectivity": ((cells * width,), "<i8"),
            "Offsets": ((cells + 1,), "<i8"),
            "Types": ((cells,), "u1"),
            **{f"PointData/{name}": ((frames * points,), "<f8") for name in self._arrays},
        }
        with h5py.File(path, "w", locking=False) as file:
            root = file.create_group("VTKHDF")
            root.attrs["Version"], root.attrs["Type"] = (2, 0), np.bytes_("UnstructuredGrid")
            file.attrs["geometric_dimension"] = self._space.mesh.geometry.dim
            for name, values in small.items():
                root[name] = values
            root["Steps"].attrs["NSteps"] = 0
            file[CHECKSUMS] = np.zeros(frames * len(self._arrays), dtype="<u8")
            if self._species[0]:
                file.attrs[SPECIES] = " ".join(self._species)
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            return {
                name: root.create_dataset(
                    name, *kind, dcpl=early, fill_time="never"
                ).id.get_offset()
                for name, kind in large.items()
            }
