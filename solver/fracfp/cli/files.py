"""`fracfp plot`, `fracfp export` and `fracfp new`."""

import re
from argparse import Namespace
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

from fracfp.base.console import speaker
from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm, on_root
from fracfp.fitting import folder as fits
from fracfp.fitting.fitted import picture_of
from fracfp.results.disk import writing
from fracfp.results.folder import ANIMATION, REPORT
from fracfp.results.loading import load
from fracfp.studies import sweeps


def plot(comm: Comm, args: Namespace) -> None:
    with writing(comm, args.folder):
        if comm.rank == 0:
            for path in _pictures(args):
                speaker(comm)(f"wrote {path}")


def _pictures(args: Namespace) -> Iterator[Path]:
    """Draw what the arguments ask for, and yield the path of each file."""
    from fracfp.plots.report import draw_animation, run_picture  # Matplotlib is slow to import
    from fracfp.plots.sheets import drawn
    from fracfp.plots.sweeps import sweep_picture

    folder = args.folder
    if (folder / fits.RESULT).is_file():
        name, picture = fits.PICTURE, picture_of(fits.read_fit(folder))
    elif (folder / sweeps.TABLE).is_file():
        name, picture = sweeps.PICTURE, sweep_picture(sweeps.finished_runs(folder))
    else:
        name, picture = REPORT, run_picture(load(folder), args.t, args.scale)
    for option in ("animate", "t", "scale") if name != REPORT else ():
        if getattr(args, option):
            raise InputError(f"--{option}", "is for the folder of a single run")

    panels = args.panel or [None]
    if "all" in panels:
        panels = list(dict.fromkeys(panel.name for panel in picture.shown))
    for panel in panels:
        words = [Path(name).stem, panel, args.t and "t" + "_".join(f"{t:g}" for t in args.t)]
        stem = re.sub(r"[^\w.+-]", "_", "-".join(filter(None, words)))
        drawn(picture, panel).savefig(path := folder / f"{stem}.{args.format}")
        yield path
    if args.animate:
        draw_animation(load(folder), folder / ANIMATION, args.scale)
        yield folder / ANIMATION


def export(comm: Comm, args: Namespace) -> None:
    from fracfp.results.export import write_series  # meshio is slow to import

    path = (args.out or args.folder / "export") / "fields.pvd"
    with writing(comm, path):
        if comm.rank == 0:
            write_series(load(args.folder), path)
    speaker(comm)(f"wrote {path}")


def new(comm: Comm, args: Namespace) -> None:
    path = Path(args.name.removesuffix(".toml") + ".toml")

    def write() -> None:
        try:
            with path.open("xb") as file:
                file.write((files("fracfp.case") / "starter.toml").read_bytes())
        except OSError as error:
            raise InputError(str(path), f"{error.strerror}; choose another name") from None

    on_root(comm, write)
    speaker(comm)(f"wrote {path}; solve it with: fracfp run {path}")
