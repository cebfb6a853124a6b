"""A run's result folder: its files, its lock, and the protection of earlier results."""

import contextlib
import fcntl
import json
import os
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm, on_root
from fracfp.base.settings import flag
from fracfp.base.text import csv_text
from fracfp.results.disk import draft_of, write_bytes, writing

FORMAT = 3  # which adds species; a folder without them still has format 2
TABLE, SUMMARY, FIELDS = "observables.csv", "summary.json", "fields.vtkhdf"
CHECKPOINT, REPORT, ANIMATION, CASE = "checkpoint.bin", "report.png", "animation.gif", "case.toml"
ERRORS = "errors.csv"
_LOCK = ".lock"
CASE_HEADER = "# The case as fracfp ran it.\n"
# The files are removed in this order, so that a checkpoint never outlives those that it needs.
_FILES = (SUMMARY, CHECKPOINT, TABLE, FIELDS, ERRORS, REPORT, ANIMATION, CASE)


class Folder:
    """Within a `with` block, it locks a folder against other runs. All methods are collective.

    Attributes:
        resumable: Whether the run resumes from a checkpoint in the folder.
    """

    def __init__(self, comm: Comm, path: str | os.PathLike, resume: bool, overwrite: bool) -> None:
        if resume and overwrite:
            raise InputError("overwrite", "would discard what resume continues; give only one")
        self.comm, self.path = comm, Path(path)
        self._resume, self._overwrite = resume, overwrite
        self._lock: int | None = None
        self._made = self.resumable = False

    def __enter__(self) -> Self:
        try:
            self.resumable = on_root(self.comm, self._claim)
        except InputError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            with contextlib.suppress(OSError):
                (self.path / _LOCK).unlink()
            os.close(self._lock)
            if self._made:
                with contextlib.suppress(OSError):
                    self.path.rmdir()  # only if the run never began

    def clear(self, names: list[str] | None = None) -> None:
        """Remove the named files of an earlier run, or all of its files. Other files stay."""
        with writing(self.comm, self.path):
            for name in (names or _FILES) if self.comm.rank == 0 else ():
                if name != CASE or not self._holds_foreign_case():
                    (self.path / name).unlink(missing_ok=True)
                draft_of(self.path / name).unlink(missing_ok=True)

    def write_summary(self, status: str, stats: dict[str, Any]) -> None:
        number = FORMAT if "species" in stats else 2
        summary = {"format": number, "version": version("fracfp"), "status": status} | stats
        write_bytes(self.comm, self.path / SUMMARY, json.dumps(summary, indent=2).encode() + b"\n")

    def write_table(self, name: str, columns: dict[str, np.ndarray]) -> None:
        rows = np.column_stack(list(columns.values())).tolist()
        write_bytes(self.comm, self.path / name, csv_text([list(columns), *rows]).encode())

    def write_case(self, text: str) -> None:
        """Save the case as case.toml, or under another name if the user's own file has that one."""
        name = "case-as-run.toml" if on_root(self.comm, self._holds_foreign_case) else CASE
        write_bytes(self.comm, self.path / name, (CASE_HEADER + text).encode())

    def _holds_foreign_case(self) -> bool:
        case = self.path / CASE
        return case.exists() and not case.read_bytes().startswith(CASE_HEADER.encode())

    def _claim(self) -> bool:
        """Create and lock the folder, refuse to overwrite results, and tell whether to resume."""
        try:
            self._made = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
            self._take_lock()
        except BlockingIOError:
            self._made = False
            reason = f"{self.path} is in use by another run; wait for it, or choose another folder"
            raise InputError("out", reason) from None
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            reason = f"cannot write to {self.path} ({cause}); choose another folder"
            raise InputError("out", reason) from None

        found = [name for name in _FILES[:4] if (self.path / name).exists()]
        if self._resume and CHECKPOINT in found:
            return True
        if found and not self._overwrite and not (self._resume and self._never_saved()):
            remedy = (
                "it has no checkpoint to resume, so"
                if self._resume
                else f"resume them ({flag('resume', 'True')}),"
            )
            reason = f"{self.path} holds earlier results; {remedy} choose another folder"
            raise InputError("out", f"{reason}, or replace them ({flag('overwrite', 'True')})")
        return False

    def _take_lock(self) -> None:
        """Lock a file in the folder.

        On NFS, a lock on the folder itself would hold on one machine only.

        The kernel releases the lock when its process dies, so a lock is never stale.
        """
        while self._lock is None:
            lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(lock)
                raise
            except OSError:  # some cluster file systems lock nothing
                pass
            with contextlib.suppress(FileNotFoundError):  # its holder has just removed it
                if os.path.samestat(os.fstat(lock), (self.path / _LOCK).stat()):
                    self._lock = lock
                    return
            os.close(lock)

    def _never_saved(self) -> bool:
        """Whether the earlier run stopped before its first checkpoint."""
        try:
            summary = json.loads((self.path / SUMMARY).read_bytes())
            return summary["status"] in ("running", "failed") and summary["format"] <= FORMAT
        except (OSError, ValueError, KeyError):
            return False
