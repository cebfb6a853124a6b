"""`fracfp check`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from fracfp.base.console import speaker
from fracfp.base.parallel import Comm
from fracfp.case.case import open_case
from fracfp.domain.domain import cell_count
from fracfp.domain.measures import boundary_measures, facet_measure, region_measures, volume
from fracfp.fitting.cases import task_of, with_end
from fracfp.results.disk import writing
from fracfp.runs.transient import TransientRun
from fracfp.space.walls import Wall
from fracfp.stepping.setup import footprint
from fracfp.time.grids import Graded


def check(comm: Comm, args: Namespace) -> None:
    with open_case(comm, args.case, args.set) as case:
        task = task_of(case) if "fit" in case.tables else None
        case = with_end(case, task) if task else case
        timed = "time" in case.tables  # a case for `steady` needs no times
        grid, method = (
            case.grid if timed else Graded(1, 1),
            replace(case.method, mesh_tolerance=None),
        )
        for own in task.experiments if task and len(task.experiments) > 1 else ():
            run = own.first
            TransientRun(
                run.problem, run.grid, replace(run.method, mesh_tolerance=None), run.output
            )
        simulation = TransientRun(case.problem, grid, method, case.output).simulation
    domain, mesh, system = (
        simulation.system.species[0].data.problem.domain,
        case.domain.mesh,
        simulation.system,
    )
    cells = cell_count(mesh)
    _, size, history = footprint(case.problem, method, simulation.stepper.steps)
    steps = f"{simulation.stepper.steps:,} steps" if simulation.stepper.steps else "adaptive steps"

    def listed(measures: dict[str, float]) -> str:
        return ", ".join(f"{name} ({size:.10g})" for name, size in measures.items()) or "none"

    def conditions(walls: list[Wall]) -> str:
        parts = [wall.part for wall in walls]
        return listed(
            {
                f"{p.name}: {type(p.condition).__name__}": facet_measure(mesh, p.facets)
                for p in parts
            }
        )

    peclet = system.description()["peclet"]
    lines = {
        "mesh": f"{cells:,} {mesh.topology.cell_name()} cells in {mesh.geometry.dim}D",
        "measure": f"{volume(domain):.10g}",
        "boundaries": listed(boundary_measures(domain)),
        "regions": listed(region_measures(domain)),
        **{
            f"walls of {p.data.name}" if p.data.name else "conditions": conditions(p.walls)
            for p in system.species
        },
        "unknowns": f"{system.unknowns:,} of degree {method.degree}",
        "time": f"{steps} to t = {grid.end:g}, {simulation.stats()['start']} start",
        "cell Péclet": "infinite" if peclet is None else f"{peclet:.3g}",
        "memory": f"about {(size + history) / 1e9:.2g} GB in all",
    }
    if case.method.mesh_tolerance:
        lines["mesh"] += f", before it is refined to {case.method.mesh_tolerance:g}"
    if not timed:
        lines["time"] = "none: the case serves only `fracfp steady`"
    if case.data:
        lines["data"] = f"drawn in {(picture := Path(f'{args.case.stem}-data.png'))}"
        with writing(comm, picture):
            if comm.rank == 0:
                from fracfp.plots.data import draw_data  # Matplotlib is slow to import

                draw_data(case.data, picture)
    if task:
        points = sum(len(own.values) for own in task.observations)
        lines["fit"] = f"{', '.join(task.vary)}, to {points:,} points"
        lines["fit"] += f" of {len(task.experiments)} experiments" * (len(task.experiments) > 1)
    say = speaker(comm)
    say(f"{args.case} is valid")
    for name, text in lines.items():
        say(f"  {name:12} {text}")
