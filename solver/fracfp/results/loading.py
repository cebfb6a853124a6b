"""Reading a result folder back as NumPy arrays."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.lattice import VTK_TYPES
from fracfp.results.folder import ERRORS, FIELDS, FORMAT, SUMMARY, TABLE
from fracfp.results.ordering import checksum
from fracfp.results.stored import Stored
from fracfp.results.table import parse_table

_CELL_TYPES = {number: name for name, number in VTK_TYPES.items()}
CHECKSUMS = "checksums"  # a data set beside VTKHDF's own, which folders of format 1 lack
SPECIES = "species"  # an attribute of that file, which lists the species if there are any


def load(folder: str | os.PathLike) -> Stored:
    """Read the results of a run, also of one that failed or is still going. Not collective.

    Args:
        folder: The folder that the run wrote.
    """
    path = Path(folder)
    if not (path / SUMMARY).is_file():
        raise InputError("", f"{path} has no {SUMMARY}; give the folder that a run wrote")
    try:
        summary = json.loads((path / SUMMARY).read_bytes())
        if summary["format"] > FORMAT:
            reason = (
                f"{path} has the newer format {summary['format']}, and this fracfp reads {FORMAT}"
            )
            raise InputError("", f"{reason}; upgrade fracfp")
        observables = _columns(path / TABLE)
        errors = _columns(path / ERRORS) if (path / ERRORS).exists() else {}
        fields = _fields(path / FIELDS) if (path / FIELDS).exists() else {}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError("", f"the results in {path} are damaged ({error})") from None
    return Stored(summary, observables, errors=errors, **fields)


def _columns(path: Path) -> dict[str, np.ndarray]:
    names, rows = parse_table(path.read_bytes())
    return dict(zip(names, rows.T.copy(), strict=True))


def verified_checksums(file: Any, count: int) -> list[int]:
    """Return the checksums of the first frames of an open fields file.

    Raise `ValueError` if one differs from the checksum that is stored with it.
    """
    arrays = [file[f"VTKHDF/PointData/{name}"] for name in file.attrs.get(SPECIES, "u").split()]
    size = len(file["VTKHDF/Points"])
    found = [checksum(u[k * size : (k + 1) * size]) for k in range(count) for u in arrays]
    for i, stored in enumerate(file[CHECKSUMS][: len(found)].tolist() if CHECKSUMS in file else ()):
        if found[i] != stored:
            raise ValueError(f"frame {i // len(arrays)} of {FIELDS} fails its checksum")
    return found


def _fields(path: Path) -> dict[str, Any]:
    import h5py  # slow to import, and a run with no frames never needs it

    with h5py.File(path, "r", locking=False) as file:
        root = file["VTKHDF"]
        count, points, cells = root["Steps"].attrs["NSteps"], root["Points"], root["Types"]
        verified_checksums(file, count)

        def mapped(name: str) -> np.ndarray:
            data = root[name]
            if (offset := data.id.get_offset()) is None:  # repacked by another tool
                return data[()]
            return np.asarray(np.memmap(path, data.dtype, "c", offset, data.shape))

        def frames(name: str) -> np.ndarray:
            return mapped(f"PointData/{name}").reshape(-1, len(points))[:count]

        species = {name: frames(name) for name in file.attrs.get(SPECIES, "").split()}
        return {
            "times": root["Steps/Values"][:count],
            "fields": species or frames("u"),
            "points": points[:, : file.attrs["geometric_dimension"]],
            "cells": mapped("Connectivity").reshape(len(cells), -1),
            "cell_type": _CELL_TYPES[cells[0]],
        }
