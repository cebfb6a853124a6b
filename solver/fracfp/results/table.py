"""Writing and reading observables.csv, which has a header and one row for each time node."""

import csv
import io
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fracfp.base.text import csv_text
from fracfp.results.checkpoint import damaged


class Table:
    """Appends whole rows to the file, on one rank.

    Attributes:
        mark: The length and the CRC-32 of the contents. A checkpoint stores it, and a resumed run
            cuts the file back to it.
    """

    def __init__(self, path: Path, mark: tuple[int, int] = (0, 0)) -> None:
        self.mark = mark
        self._file = path.open("ab", buffering=0)
        self._file.truncate(mark[0])

    def name(self, names: Iterable[str]) -> None:
        self._write(csv_text([names]).encode())

    def append(self, rows: np.ndarray) -> None:
        self._write("".join([",".join(map(repr, row)) + "\n" for row in rows.tolist()]).encode())

    def _write(self, lines: bytes) -> None:
        length, crc = self.mark
        try:
            left = lines
            while left:
                left = left[self._file.write(left) :]
        except OSError:
            self._file.truncate(length)
            raise
        self.mark = length + len(lines), zlib.crc32(lines, crc)

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def rows_up_to(path: Path, mark: tuple[int, int]) -> np.ndarray:
    """Return the rows that the file held when it had this mark, and verify that they
    are unchanged.
    """
    content = path.read_bytes()[: mark[0]] if path.is_file() else b""
    if (len(content), zlib.crc32(content)) != mark:
        raise damaged(path, "its rows are not those that the checkpoint saw")
    return parse_table(content)[1]


def parse_table(content: bytes) -> tuple[list[str], np.ndarray]:
    """Return the names and the rows. A last row that is still being written is left out."""
    text = content[: content.rfind(b"\n") + 1].decode("utf-8-sig")
    names, *rows = [*csv.reader(io.StringIO(text, newline=""))] or [[]]
    return names, np.array(rows, dtype=float).reshape(len(rows), len(names))
