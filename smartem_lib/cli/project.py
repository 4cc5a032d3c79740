"""Commands that make, plan and run a project."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import PIXEL_NM, Commands, Options, command, given, number
from smartem_lib.core.outputs import new_output, require_new
from smartem_lib.core.text import quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from smartem_lib.project.folder import Project
    from smartem_lib.wafer.grid import Mosaic

_WISHES = (
    ("quality-ns", number(25, 1e5), "as good as a uniform scan of this dwell at 4 nm"),
    ("tolerance", number(0, 1), "VI, in nats, by which it may fall short of that (0.012)"),
    ("days", number(1e-4, 1e5), "instead: the best quality in this time"),
    ("coarsest-nm", PIXEL_NM, "the largest pixel that you accept (the config's)"),
    (
        "widest-um",
        number(1, 1e4),
        "the widest tile that you accept (what doctor found sharp, or 40)",
    ),
    ("overlap-nm", number(0, 1e5), "the least overlap between tiles (700)"),
)


def add_commands(commands: Commands) -> None:
    parser = command(commands, "init", init)
    parser.add_argument("--sroi", type=Path, metavar="FILE", help="the wafer's S-ROI list")
    parser.add_argument(
        "--landmarks", type=Path, metavar="FILE", help="their stage positions, for a wafer map"
    )
    parser.add_argument(
        "--specimen", type=Path, metavar="IMAGES", help="real sections for the simulator"
    )
    parser.add_argument("--labels", type=Path, help="neuron ids for the specimen, for scoring")
    parser.add_argument("--grid", metavar="ROWSxCOLUMNS", help="tiles per section")
    parser.add_argument("--sections", type=int, metavar="N", help="image only the first N")
    parser.add_argument("--overlap", type=float, metavar="F", help="share of a tile that overlaps")
    parser.add_argument("--pixel-nm", type=PIXEL_NM, metavar="N")
    parser.add_argument("--section-nm", type=float, metavar="N")
    parser.add_argument(
        "--save",
        choices=("time", "dose"),
        help=(
            "measure for the fastest scan, as a wafer does, or 155 ns with rescans, as a demo does"
        ),
    )

    parser = command(commands, "plan", plan)
    parser.add_argument("--json", action="store_true")
    parser.add_argument(
        "--draw",
        type=Path,
        metavar="FILE",
        help="draw the wafer, or with --optimize time against quality (.png, .svg, .pdf)",
    )
    parser.add_argument(
        "--map", type=Path, metavar="FILE", help="draw where rescans pay, by noise and overhead"
    )
    parser.add_argument(
        "--uniform-ns",
        type=number(25, 1e5),
        metavar="N",
        help="dwell to compare with (imaging.quality_ns, or a cascade's full count)",
    )
    parser.add_argument(
        "--booking-hours", type=number(1e-3, 1e4), metavar="H", help="split the wafer into bookings"
    )

    group = parser.add_argument_group("weighing time against quality")
    group.add_argument(
        "--optimize", action="store_true", help="find the fastest way to image this wafer"
    )
    for option, kind, meaning in _WISHES:
        group.add_argument(f"--{option}", type=kind, metavar="N", help=meaning)
    group.add_argument("--write", action="store_true", help="put the settings into config.yaml")

    parser = command(commands, "run", run)
    parser.add_argument(
        "arguments", nargs=argparse.REMAINDER, metavar="[TARGET] [snakemake options]"
    )


def init(options: Options) -> None:
    """Make a project: the phantom demo, a simulation over real sections, or a wafer."""
    from smartem_lib.config.imaging import AUTO
    from smartem_lib.config.read import build_config, merged
    from smartem_lib.project.new import DEMO, create_project, specimen_values

    if options.labels and not options.specimen:
        raise SmartEMError("--labels belong to a specimen. Give --specimen too.")
    if options.specimen and not options.pixel_nm:
        raise SmartEMError("--specimen needs --pixel-nm, the pixel size of its images.")
    if options.labels:
        from smartem_lib.importing.given import refuse_turned_labels

        refuse_turned_labels(options.specimen, options.labels, options.pixel_nm)
    sroi = options.sroi and str(options.sroi.absolute())
    chosen = {
        "wafer": given(
            sroi=sroi,
            landmarks=options.landmarks and str(options.landmarks.absolute()),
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
    if (options.save or ("time" if options.sroi else "dose")) == "time":
        values = merged(values, {"imaging": {"scan_dwell_ns": AUTO}})
    config = create_project(
        options.folder, build_config(merged(values, chosen), "smartem init")
    ).config
    print(f"Made {options.folder / 'config.yaml'}. It is a rehearsal on the simulator.")
    if config.imaging.is_auto:
        print(
            "It measures the microscope, and takes the fastest scan that is as good as a "
            "conventional one."
        )
    else:
        print(
            f"It takes {config.imaging.effective_dwell_ns:.0f} ns a pixel with rescans, which "
            "saves dose but not time."
        )
    folder = quoted(options.folder)
    print(f"Next: smartem plan {folder}, then smartem run {folder}")


def plan(options: Options) -> None:
    """Show tiles, time and storage against a uniform scan, without touching the microscope."""
    from smartem_lib.operate.knowledge import known_of
    from smartem_lib.operate.optimizing import as_expected, search_for, ways_to_image
    from smartem_lib.operate.status import estimate_project
    from smartem_lib.project.folder import Project
    from smartem_lib.project.preflight import check_inputs, check_plugins, warn_of_slips
    from smartem_lib.report.optimization import cost_of, draw_payoff
    from smartem_lib.report.ways import describe_ways, is_as_good, way_in_use
    from smartem_lib.wafer.estimate import bookings, describe, describe_bookings

    project = Project.open(options.folder)
    if not (sections := check_inputs(project)):
        raise SmartEMError(
            f"{options.folder}: has no microscope, so no plan. Try `smartem status`."
        )
    check_plugins(project)
    warn_of_slips(project, sections)
    for picture in filter(None, (options.draw, options.map)):
        if picture.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise SmartEMError(f"{picture}: give a name that ends in .png, .svg or .pdf.")
        require_new(picture)
    names = (option.replace("-", "_") for option, _, _ in _WISHES)
    wishes = given(**{name: getattr(options, name) for name in names})
    if options.optimize:
        return _optimize(options, project, sections, wishes)
    if wishes or options.write:
        raise SmartEMError(f"--{next(iter(wishes), 'write').replace('_', '-')} needs --optimize.")
    if options.draw:
        from smartem_lib.wafer.draw import draw_wafer

        _save(draw_wafer(sections), options.draw)
    figures = estimate_project(project, sections, options.uniform_ns)
    texts, config, known = list[str](), project.config, known_of(project)
    figures["notices"] = known.notices
    if config.multiresolution.regions or config.imaging.policy == "cascade":
        if options.map:
            raise SmartEMError("--map: we have no quality curves for regions or cascades.")
        texts.append("We have no quality curves for regions or cascades. These are costs only.")
    else:
        conventional_ns = figures["uniform"]["effective_dwell_ns"]
        ways = ways_to_image(project, sections, known, conventional_ns)
        if options.map:
            _save(draw_payoff(search_for(project, sections, known), conventional_ns), options.map)
        figures["ways"] = {name: cost_of(way) for name, way in ways.items()}
        figures |= {"way_in_use": way_in_use(ways), "is_as_good": is_as_good(ways)}
        texts.append(describe_ways(ways, quoted(options.folder)))
    texts = [describe(figures), *texts, "\n".join(known.notices)]
    if hours := options.booking_hours:
        figures["bookings"] = bookings(
            as_expected(project, sections, known), known.overheads, hours
        )
        texts.append(describe_bookings(figures["bookings"]))
    print(json.dumps(figures, indent=1) if options.json else "\n\n".join(texts))


def _save(figure: "Figure", path: Path) -> None:
    with new_output(path) as partial:
        figure.savefig(partial, dpi=130)


def _optimize(
    options: Options, project: "Project", mosaics: list["Mosaic"], wishes: dict[str, Any]
) -> None:
    from smartem_lib.operate.optimizing import Wish, optimize, settings_to_write
    from smartem_lib.project.settings_file import holds_scans, write_settings
    from smartem_lib.report.optimization import describe_optimum, draw_frontier, figures_of

    if options.booking_hours or options.map:
        raise SmartEMError(
            "--booking-hours and --map are for the present plan. Use --optimize --write first."
        )
    if options.uniform_ns or ("days" in wishes and wishes.keys() & {"quality_ns", "tolerance"}):
        raise SmartEMError("With --optimize, give either --days, or --quality-ns and --tolerance.")
    if options.write and holds_scans(project.root):
        raise SmartEMError(
            f"{project.raw}: holds scans, so its settings cannot change. Use a new project."
        )
    chosen, uniform, conventional, tried, notices = optimize(project, mosaics, Wish(**wishes))
    if options.draw:
        _save(draw_frontier(tried, chosen, conventional), options.draw)
    if options.write:
        settings = settings_to_write(project, chosen, Wish(**wishes))
        what = (
            "These settings are"
            if settings == chosen.settings
            else "The dwell stays `auto`, and the frame is"
        )
        notices.append(f"{what} now in {write_settings(project.root, settings)}.")
    if options.json:
        print(
            json.dumps(figures_of(chosen, uniform, conventional) | {"notices": notices}, indent=1)
        )
    else:
        print(describe_optimum(chosen, uniform, conventional), "", *notices, sep="\n")


def run(options: Options) -> None:
    """Run the workflow. Targets: all (the default), acquire, analysis, stitch and more.

    Options after DIR go to Snakemake. --verbose shows each job instead of a line for each stage.
    """
    from smartem_lib.jobs.launch import launch
    from smartem_lib.project.folder import config_path, require_project

    require_project(config_path(options.folder))
    launch(options.folder, options.arguments)
