"""Reading arrays from the HDF5 files of MED and XDMF."""

import h5py
import numpy as np

from fracfp.base.errors import InputError

_SMALL = 10_000_000  # bytes, up to which an array is read whatever it takes on disk
_MOST_COMPRESSION = 1100  # gzip reaches 1,032


def array(dataset: h5py.Dataset) -> np.ndarray:
    """Read a data set, unless the file is far too small to hold it.

    HDF5 fills what was never written with zeros, so a tiny file can claim an array of any size.
    """
    if dataset.nbytes > _SMALL + _MOST_COMPRESSION * dataset.file.id.get_filesize():
        reason = f"its array {dataset.name} claims {dataset.size:,} values, which it does not hold"
        raise InputError("file", f"{reason}; save it again")
    return np.asarray(dataset[()])
