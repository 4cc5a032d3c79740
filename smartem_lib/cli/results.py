"""Commands that take results out of a project."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from smartem_lib.cli.arguments import Commands, Options, command
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.outputs import new_output, require_new
from smartem_lib.core.text import quoted

if TYPE_CHECKING:
    from smartem_lib.export.stacks import Cutout

_BOX = "Z0:Z1,Y0:Y1,X0:X1"
_FRAMES = ("stage", "tile", "section", "volume")


def add_commands(commands: Commands) -> None:
    parser = command(commands, "export", export)
    parser.add_argument("volume", metavar="VOLUME", help="such as fused or neurons")
    parser.add_argument("--format", choices=("tiff", "zarr2", "n5", "hdf5"), required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--box", type=_ranges, metavar=_BOX, help="in voxels (the whole volume)")

    parser = command(commands, "training-data", training_data)
    parser.add_argument("--box", type=_ranges, metavar=_BOX, required=True, help="in voxels")
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER")

    parser = command(commands, "transform", transform)
    parser.add_argument("points", metavar="POINTS.csv", type=Path)
    parser.add_argument("--from", dest="source", choices=_FRAMES, required=True)
    parser.add_argument("--to", dest="target", choices=_FRAMES, required=True)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv")

    parser = command(commands, "clean", clean)
    parser.add_argument("--dry-run", action="store_true", help="only say what would be freed")


def _ranges(text: str) -> list[slice]:
    if not re.fullmatch(r"\d{0,9}:\d{0,9}(,\d{0,9}:\d{0,9}){2}", text := text.replace(" ", "")):
        raise argparse.ArgumentTypeError(f"'{text}' is not {_BOX}, such as 0:10,0:512,256:")
    ends = [[int(end) if end else None for end in part.split(":")] for part in text.split(",")]
    return [slice(*pair) for pair in ends]


def _cutout(folder: Path, name: str, ranges: list[slice] | None) -> "Cutout":
    from smartem_lib.core.geometry import Box
    from smartem_lib.export.stacks import Cutout
    from smartem_lib.project.folder import Project
    from smartem_lib.review.opened import open_project
    from smartem_lib.runs.exporting import require_current

    volume, spans = open_project(folder).volume(name), []
    volume.require_filled()
    require_current(Project.open(folder), name)
    for axis, side, part in zip("zyx", volume.shape, ranges or [slice(None)] * 3, strict=True):
        spans.append(range(part.start or 0, side if part.stop is None else part.stop))
        if not spans[-1] or spans[-1].stop > side:
            raise SmartEMError(
                f"--box: along {axis} it is empty or leaves the volume, whose shape is "
                f"{volume.shape} as (z, y, x). An end is the first voxel that is left out."
            )
    z, y, x = spans
    return Cutout(volume, z, Box(y.start, x.start, y.stop, x.stop))


def export(options: Options) -> None:
    """Write a volume, or a box of it, as TIFF, OME-Zarr 0.4, N5 or HDF5."""
    from smartem_lib.export.stacks import export_stack

    require_new(options.out)
    cutout = _cutout(options.folder, options.volume, options.box)
    export_stack(cutout, options.format, options.out)
    print(f"Wrote {options.out}, with the shape {cutout.shape} as (z, y, x).")


def training_data(options: Options) -> None:
    """Write the images and neurons of a proofread box, for `smartem train`."""
    from smartem_lib.export.stacks import export_stack

    images, labels = options.out / "images.tif", options.out / "labels.tif"
    require_new(images, labels)
    cutouts = [_cutout(options.folder, name, options.box) for name in ("fused", "neurons")]
    for cutout, path in zip(cutouts, (images, labels), strict=True):
        export_stack(cutout, "tiff", path)
    print(
        f"Next: smartem train borders {quoted(images)} --labels {quoted(labels)} --pixel-nm "
        f"{cutout.voxel_nm[1]:g} --out {quoted(options.out / 'borders.safetensors')}"
    )


def transform(options: Options) -> None:
    """Map a table of points between the frames of the stage, tiles, sections and volume."""
    from smartem_lib.project.folder import Project
    from smartem_lib.review.transform import transform_table
    from smartem_lib.store.tables import write_table

    if options.source == options.target:
        raise SmartEMError("--from and --to name the same frame. Change one of them.")
    require_new(options.out)
    project = Project.open(options.folder)
    points = transform_table(project, options.points, options.source, options.target)
    with new_output(options.out) as partial:
        write_table(partial, points, digits=12)
    print(f"Wrote {len(points):,} point(s) to {options.out}.")


def clean(options: Options) -> None:
    """Free the intermediate results. The project stays up to date."""
    from smartem_lib.core.locks import wait_for
    from smartem_lib.core.progress import data_size
    from smartem_lib.project.folder import PROJECT_LOCK, Project
    from smartem_lib.runs import cleaning

    project = Project.open(options.folder)
    lock = wait_for(project.root / PROJECT_LOCK, "this project")
    try:
        size = data_size(cleaning.size_bytes(folders := cleaning.freeable(project)))
        if folders and not options.dry_run:
            cleaning.clean(project)
    finally:
        lock.release()
    names = "".join(f"\n  {path.relative_to(project.root).as_posix()}" for path in folders)
    print(f"{'This would free' if options.dry_run else 'Freed'} {size}.{names}")
