"""Reading and writing checkpoint.bin.

The file begins with a line of 32 bytes, "fracfp checkpoint 3". The vectors follow as little-endian
doubles, in the order of `unknown_ordering`. Then comes the index, which is a JSON object, and last
the index's length and its CRC-32, in 8 bytes each.
"""

import json
import re
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm, on_root, shared_errors
from fracfp.results.disk import replacing, write_at, write_slabs, writing
from fracfp.results.migration import from_format_1, from_format_2
from fracfp.results.ordering import Ordering

FORMAT = 3
_LINE = 32
_TRAILER = struct.Struct("<QQ")


def write_checkpoint(
    comm: Comm,
    path: Path,
    ordering: Ordering,
    numbers: dict[str, Any],
    vectors: Iterable[np.ndarray],
) -> None:
    """Write one vector at a time into a temporary file, which then replaces `path`. Collective."""
    with replacing(comm, path) as draft:
        with writing(comm, path):
            if comm.rank == 0:
                draft.write_bytes(f"fracfp checkpoint {FORMAT}".ljust(_LINE - 1).encode() + b"\n")
        checksums = []
        for row, vector in enumerate(vectors):
            slab = ordering.to_slab(vector).astype("<f8", copy=False)
            checksums.append(ordering.checksum(slab))
            write_slabs(comm, draft, path, _offset(ordering, row) + 8 * ordering.start, slab)
        with writing(comm, path):
            if comm.rank == 0:
                text = json.dumps(numbers | {"checksums": checksums}).encode()
                tail = np.frombuffer(text + _TRAILER.pack(len(text), zlib.crc32(text)), np.uint8)
                write_at(draft, _offset(ordering, len(checksums)), tail)


def read_numbers(comm: Comm, path: Path) -> dict[str, Any]:
    """Return the checkpoint's index, migrated to the present format. Collective."""
    return on_root(comm, lambda: _numbers(path))


def read_vectors(
    comm: Comm, path: Path, numbers: dict[str, Any], ordering: Ordering, vectors: list[np.ndarray]
) -> None:
    """Fill the `vectors` from the file, and verify their checksums. Collective."""
    for row, (vector, checksum) in enumerate(zip(vectors, numbers["checksums"], strict=True)):
        with shared_errors(comm):
            slab = np.fromfile(
                path, "<f8", ordering.count, offset=_offset(ordering, row) + 8 * ordering.start
            )
            if len(slab) != ordering.count:
                raise damaged(path, "it ends early")
        if ordering.checksum(slab) != checksum:
            raise damaged(path, f"vector {row} fails its checksum")
        vector[:] = ordering.from_slab(slab)


def damaged(path: Path, how: str) -> InputError:
    return InputError("resume", f"{path} is damaged ({how}); restore a copy, or start afresh")


def _offset(ordering: Ordering, row: int) -> int:
    return _LINE + 8 * ordering.total * row


def _numbers(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            if not (match := re.fullmatch(rb"fracfp checkpoint (\d+) *\n", file.read(_LINE))):
                raise damaged(path, "it does not begin like a checkpoint")
            if (version := int(match[1])) > FORMAT:
                reason = f"{path} has the newer format {version}, and this fracfp reads {FORMAT}"
                raise InputError("resume", f"{reason}; upgrade fracfp")
            end = file.seek(-_TRAILER.size, 2)
            length, crc = _TRAILER.unpack(file.read())
            if not 0 < length <= end - _LINE:
                raise damaged(path, "it is truncated")
            file.seek(end - length)
            text = file.read(length)
    except OSError as error:
        raise InputError("resume", f"cannot read {path}: {error.strerror}") from None
    if zlib.crc32(text) != crc:
        raise damaged(path, "its index fails its checksum")
    numbers = json.loads(text)
    for migrate in (from_format_1, from_format_2)[max(version - 1, 0) :]:
        numbers = migrate(numbers)
    return numbers
