"""Writing a run to its folder as it goes, and resuming it from there."""

from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fracfp.base.parallel import on_root
from fracfp.results import checkpoint, identity
from fracfp.results.disk import writing
from fracfp.results.folder import CHECKPOINT, ERRORS, FIELDS, TABLE, Folder
from fracfp.results.frames import Frames
from fracfp.results.migration import read_unbroken
from fracfp.results.ordering import unknown_ordering
from fracfp.results.output import Output
from fracfp.results.species import AnyObservables
from fracfp.results.table import Table, rows_up_to
from fracfp.space.broken import BrokenElements
from fracfp.stepping.simulation import Simulation


@dataclass(frozen=True)
class CaseRecord:
    """The case file that a run came from: its text, and its formulas by key with constants
    evaluated.
    """

    text: str = ""
    formulas: dict[str, str] = field(default_factory=dict)


def saved_run(folder: Folder | None) -> dict[str, Any] | None:
    """Return the index of the checkpoint that the run resumes from, if there is one. Collective."""
    if folder and folder.resumable:
        return checkpoint.read_numbers(folder.comm, folder.path / CHECKPOINT)
    return None


class Recorder:
    """Writes the rows, the frames and the checkpoints of a run. All methods are collective.

    Creating one restores a resumed run and verifies its files. Nothing on disk changes until `open`
    is called.

    Attributes:
        earlier_rows: The observables up to the checkpoint.
        frames: The writer of the fields.
    """

    def __init__(
        self,
        folder: Folder,
        simulation: Simulation,
        output: Output,
        observables: AnyObservables,
        case: CaseRecord,
        refinements: list[str],
        saved: dict[str, Any] | None,
    ) -> None:
        self._folder, self._simulation, self._case = folder, simulation, case
        self._observables, self._names = observables, observables.names
        self._refinements, space = refinements, simulation.system.space
        self._comm, self._prolongation = simulation.comm, simulation.system.prolongation
        self._ordering = unknown_ordering(space)
        self._probes = {name: list(point) for name, point in output.probes.items()}
        self._table: Table | None = None
        self._mark, self.earlier_rows = (0, 0), np.zeros((0, len(self._names)))

        times, written = output.frame_times(simulation.grid.end), []
        if saved:
            written = self._restore(saved)
            times = written + [t for t in times if t > simulation.scheme.t]
        self._identity = identity.identify(simulation, simulation.grid.end)
        self._column_digests = observables.digests(simulation.grid.end)
        target = self._prolongation.target
        ordering = self._ordering if target is space else unknown_ordering(target)
        self.frames = Frames(
            folder.path / FIELDS, target, ordering, times, len(written), simulation.system.names
        )

    def open(self, stats: dict[str, Any]) -> None:
        folder = self._folder
        folder.clear([ERRORS] if folder.resumable else None)
        folder.write_summary("running", stats)
        with writing(self._comm, folder.path / TABLE):
            if self._comm.rank == 0:
                self._table = Table(folder.path / TABLE, self._mark)
                if not folder.resumable:
                    self._table.name(self._names)
        if self._case.text:
            folder.write_case(self._case.text)
        self.frames.open()

    def add_rows(self, rows: np.ndarray) -> None:
        with writing(self._comm, self._folder.path / TABLE):
            if self._table:
                self._table.append(rows)

    @property
    def frame_is_due(self) -> bool:
        frames = self.frames
        return (
            frames.count < len(frames.times)
            and frames.times[frames.count] <= self._simulation.scheme.t
        )

    def add_frames(self) -> None:
        """Write the frames whose times the run has reached."""
        frames, scheme = self.frames, self._simulation.scheme
        while self.frame_is_due:
            U = scheme.nodal(frames.times[frames.count])
            frames.append(map(self._prolongation.values, scheme.pieces(U)))

    def checkpoint(self) -> None:
        with writing(self._comm, self._folder.path / TABLE):
            if self._table:
                self._table.sync()
        state, vectors = self._simulation.save()
        numbers = {
            "identity": self._identity,
            "formulas": self._case.formulas,
            "columns": self._names,
            "column_digests": self._column_digests,
            "probes": self._probes,
            "table": self._table and self._table.mark,
            "frames": self.frames.times[: self.frames.count],
            "state": state,
            "choices": asdict(self._simulation.setup.choices),
            "refinements": self._refinements,
        }
        path = self._folder.path / CHECKPOINT
        checkpoint.write_checkpoint(self._comm, path, self._ordering, numbers, vectors)

    def close(self) -> None:
        if self._table:
            self._table.close()

    def _restore(self, saved: dict[str, Any]) -> list[float]:
        """Restore the simulation from the checkpoint, and return the times of the
        frames before it.
        """
        comm, folder, simulation = self._comm, self._folder.path, self._simulation
        then = saved["identity"]
        identity.require_same(identity.identify(simulation, then["end"]), then)
        for key, formula in self._case.formulas.items():
            if saved["formulas"].get(key, formula) != formula:
                raise identity.changed(key)
        if saved["columns"] != self._names or saved["probes"] != self._probes:
            raise identity.changed("output", f" (its columns were {', '.join(saved['columns'])})")
        for name, digest in self._observables.digests(then["end"]).items():
            if identity.differs(digest, saved["column_digests"].get(name, digest)):
                raise identity.changed("output", f" (in the column {name})")
        vectors = simulation.restore(saved["state"])
        read = partial(checkpoint.read_vectors, comm, folder / CHECKPOINT, saved)
        if saved.get("unbroken") and isinstance(simulation.system.space, BrokenElements):
            read_unbroken(simulation, vectors, read)
        else:
            read(self._ordering, vectors)
        self._mark = mark = saved["table"][0], saved["table"][1]
        self.earlier_rows = on_root(comm, lambda: rows_up_to(folder / TABLE, mark))
        return saved["frames"]
