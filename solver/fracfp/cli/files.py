"""`fracfp plot`, `fracfp export` and `fracfp new`."""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm, on_root
from fracfp.cli.console import speaker
from fracfp.results.disk import writing
from fracfp.results.folder import ANIMATION, REPORT
from fracfp.results.loading import load


def plot(comm: Comm, args: Namespace) -> None:
    from fracfp.plots.report import draw_animation, draw_report  # Matplotlib is slow to import

    pictures = {(args.folder / REPORT).with_suffix(f".{args.format}"): draw_report}
    if args.animate:
        pictures[args.folder / ANIMATION] = draw_animation
    for path, draw in pictures.items():
        with writing(comm, path):
            if comm.rank == 0:
                draw(load(args.folder), path)
        speaker(comm)(f"wrote {path}")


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
