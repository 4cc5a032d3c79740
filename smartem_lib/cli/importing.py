"""The command that makes a project from images taken elsewhere."""

from pathlib import Path

from smartem_lib.cli.arguments import PIXEL_NM, Commands, Options, command, given, number
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import quoted

# More would only queue for the disk.
_MOST_CORES = 8
_GIVEN = {
    "segmentation": "your neurons, whose ids are kept",
    "borders": "your border maps or affinities",
    "mask": "non-zero on the tissue that is to be analysed",
}


def add_commands(commands: Commands) -> None:
    parser = command(commands, "import", import_tiles, in_project=False)
    parser.add_argument("source", metavar="SOURCE", type=Path)
    parser.add_argument("folder", metavar="DIR", type=Path, help="the new project")
    parser.add_argument("--pixel-nm", type=PIXEL_NM, metavar="N")
    parser.add_argument("--section-nm", type=number(1, 10_000), metavar="N")
    parser.add_argument("--overlap", type=number(0, 0.5), metavar="F")
    parser.add_argument(
        "--layout",
        metavar="NAME",
        help="reference, sbemimage, feabas, maps, atlas, grid, stack or a plug-in (detected)",
    )
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a layout's own setting",
    )
    parser.add_argument(
        "--order", choices=("row-column", "column-row"), help="of the indices in file names"
    )
    parser.add_argument("--scan-dwell-ns", type=number(1, 1e6), metavar="N")
    parser.add_argument("--rescan-dwell-ns", type=number(1, 1e6), metavar="N")
    parser.add_argument(
        "--channel", metavar="NAME", help="the channel, detector or dataset to take"
    )
    parser.add_argument(
        "--pattern", help="how the tiles are named, such as 'S{section}/img_{row}-{column}.tif'"
    )
    parser.add_argument(
        "--columns", type=number(1, 1000, int), metavar="N", help="of tiles that are only numbered"
    )
    for flag, meaning in (
        ("--dry-run", "say what was understood and draw one mosaic, but copy nothing"),
        ("--aligned", "keep a stack that is aligned already, voxel for voxel"),
        ("--link", "leave the images where they are, and keep their checksums"),
        ("--trust-layout", "do not check tiles or further stacks against the images"),
        ("--consecutive", "a gap in the sections' numbers is no lost section"),
    ):
        parser.add_argument(flag, action="store_true", help=meaning)
    for name, meaning in _GIVEN.items():
        parser.add_argument(
            f"--{name}", type=Path, metavar="STACK", help=f"with --aligned: {meaning}"
        )
    parser.add_argument(
        "--cores", type=number(1, 1024, int), metavar="N", help="by default up to 8"
    )


def import_tiles(options: Options) -> None:
    """Make a project from tiles acquired earlier or elsewhere."""
    from dataclasses import fields

    from smartem_lib.core.workers import available_cores, prepare_process
    from smartem_lib.importing.source import import_source, preview_source
    from smartem_lib.importing.survey import ImportOptions
    from smartem_lib.project.new import create_project
    from smartem_lib.readers.layouts.source import Hints

    prepare_process()
    said = {f.name: getattr(options, f.name) for f in fields(Hints) if f.name != "options"}
    own = dict(option.partition("=")[::2] for option in options.option)
    stacks = given(**{name: getattr(options, name) for name in _GIVEN})
    if stacks and not options.aligned:
        raise SmartEMError(
            f"--{min(stacks)} fits only a stack that is kept as it is. Add --aligned."
        )
    if options.aligned and options.layout not in (None, "stack"):
        raise SmartEMError("--aligned takes a stack of whole sections. Leave out --layout.")
    request = ImportOptions(
        options.source,
        Hints(**said),
        options.layout,
        own,
        options.trust_layout,
        options.consecutive,
        options.aligned,
        stacks,
    )
    if options.dry_run:
        return preview_source(request, options.folder)
    cores = options.cores or min(available_cores(), _MOST_CORES)
    config = import_source(request, options.folder, cores, options.link)
    has_sections = (create_project(options.folder, config).raw / "acquisition.json").exists()
    print(f"Next: smartem run {quoted(options.folder)} {'analysis' if has_sections else 'train'}")
