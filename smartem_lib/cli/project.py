"""Commands that make, plan, run and show a project."""

import argparse
import json
from pathlib import Path

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import PIXEL_NM, Commands, Options, command, given, number


def add_commands(commands: Commands) -> None:
    parser = command(commands, "init", init)
    parser.add_argument("--sroi", type=Path, metavar="FILE", help="the wafer's S-ROI list")
    parser.add_argument(
        "--specimen", type=Path, metavar="IMAGES", help="real sections for the simulator"
    )
    parser.add_argument("--labels", type=Path, help="neuron ids for the specimen, for scoring")
    parser.add_argument("--grid", metavar="ROWSxCOLUMNS", help="tiles per section")
    parser.add_argument("--sections", type=int, metavar="N", help="image only the first N")
    parser.add_argument("--overlap", type=float, metavar="F", help="share of a tile that overlaps")
    parser.add_argument("--pixel-nm", type=PIXEL_NM, metavar="N")
    parser.add_argument("--section-nm", type=float, metavar="N")

    parser = command(commands, "plan", plan)
    parser.add_argument("--json", action="store_true")
    parser.add_argument(
        "--draw", type=Path, metavar="FILE", help="draw the wafer and route (.png, .svg, .pdf)"
    )
    parser.add_argument(
        "--uniform-ns",
        type=number(25, 1e5),
        metavar="N",
        help="dwell to compare with (1000, or a cascade's full count)",
    )

    parser = command(commands, "run", run)
    parser.add_argument(
        "arguments", nargs=argparse.REMAINDER, metavar="[TARGET] [snakemake options]"
    )

    parser = command(commands, "view", view)
    parser.add_argument(
        "--port", type=number(0, 65_535, int), default=0, help="by default a free one"
    )
    parser.add_argument("--host", default="127.0.0.1", help="address to listen on (127.0.0.1)")


def init(options: Options) -> None:
    """Make a project: the phantom demo, a simulation over real sections, or a wafer."""
    from smartem_lib.config import build_config
    from smartem_lib.config.read import merged
    from smartem_lib.pipeline.new_project import DEMO, create_project, specimen_values

    if options.labels and not options.specimen:
        raise SmartEMError("--labels belong to a specimen. Give --specimen too.")
    if options.specimen and not options.pixel_nm:
        raise SmartEMError("--specimen needs --pixel-nm, the pixel size of its images.")
    sroi = options.sroi and str(options.sroi.absolute())
    chosen = {
        "wafer": given(
            sroi=sroi,
            grid=options.grid,
            sections=options.sections,
            overlap=options.overlap,
            section_nm=options.section_nm,
        ),
        "imaging": given(pixel_nm=options.pixel_nm),
    }
    grid = build_config(chosen, "smartem init").wafer.grid_shape
    values = {} if options.sroi else DEMO
    if options.specimen:
        values = specimen_values(options.specimen, options.labels, grid if options.grid else None)
    create_project(options.folder, build_config(merged(values, chosen), "smartem init"))
    print(f"Made {options.folder / 'config.yaml'}. It uses the simulator.")
    print(f"Next: smartem plan {options.folder}, then smartem run {options.folder}")


def plan(options: Options) -> None:
    """Show tiles, time and storage against a uniform scan, without touching the microscope."""
    from smartem_lib.pipeline.preflight import check_inputs, check_plugins, warn_of_slips
    from smartem_lib.pipeline.project import Project
    from smartem_lib.pipeline.status import estimate_project
    from smartem_lib.wafer.estimate import describe

    project = Project.open(options.folder)
    if not (sections := check_inputs(project)):
        raise SmartEMError(
            f"{options.folder}: has no microscope, so no plan. Try `smartem status`."
        )
    check_plugins(project)
    warn_of_slips(project, sections)
    if options.draw:
        from smartem_lib.wafer.draw import draw_wafer

        if options.draw.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise SmartEMError(f"{options.draw}: give a name that ends in .png, .svg or .pdf.")
        draw_wafer(sections).savefig(options.draw, dpi=130)
    figures = estimate_project(project, sections, options.uniform_ns)
    print(json.dumps(figures, indent=1) if options.json else describe(figures))


def run(options: Options) -> None:
    """Run the workflow. Targets: all (the default), acquire, analysis, stitch and more.

    Options after DIR go to Snakemake. --verbose shows each job instead of a line for each stage.
    """
    from smartem_lib.pipeline.launch import launch

    launch(options.folder, options.arguments)


def view(options: Options) -> None:
    """Serve the results, and print a link that opens them in Neuroglancer."""
    from smartem_lib.export.server import make_server
    from smartem_lib.export.viewer import viewer_state, viewer_url
    from smartem_lib.pipeline.project import Project

    project = Project.open(options.folder)
    with make_server(project.results, options.host, options.port) as server:
        base_url = f"http://{options.host}:{server.server_port}"
        config = project.config
        state = viewer_state(project.outputs, base_url, config.imaging, config.volumes_switched_off)
        print(f"Neuroglancer: {viewer_url(state, base_url)}")
        print(f"Report: {base_url}/report.html\nCtrl-C stops the server.", flush=True)
        server.serve_forever()
