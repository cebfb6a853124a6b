"""The last files of a run: its errors, and then its picture. All is collective."""

from typing import Any

from fracfp.accuracy.report import ErrorReport
from fracfp.results.disk import writing
from fracfp.results.folder import ERRORS, REPORT, Folder
from fracfp.results.loading import load
from fracfp.results.output import Output

_QUICK = {"compress_level": 1}  # quicker than the default, for a somewhat larger file


def write_errors(folder: Folder, report: ErrorReport, stats: dict[str, Any]) -> None:
    if errors := report.table():
        folder.write_table(ERRORS, errors)
    folder.write_summary("running", stats)


def draw_report(folder: Folder, output: Output) -> None:
    """Draw it from the files on disk. If none is wanted, remove any from before a resume."""
    if not output.report:
        folder.clear([REPORT])
        return
    with writing(folder.comm, folder.path / REPORT):
        if folder.comm.rank == 0:
            load(folder.path).plot().savefig(folder.path / REPORT, pil_kwargs=_QUICK)
