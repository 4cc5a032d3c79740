"""Commands that restore a stack of images, and score the result."""

import importlib.util
import json
from pathlib import Path
from typing import TYPE_CHECKING

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import Commands, Options, command, given, number
from smartem_lib.core.outputs import new_output, require_new, scratch_beside
from smartem_lib.core.progress import log

if TYPE_CHECKING:
    from smartem_lib.project.folder import Project
    from smartem_lib.readers.images import Page
    from smartem_lib.restore.source import SourceVolume

_DEFAULT_MINUTES = 2.0
_MAX_COMPARED_VOXELS = 2**30


def add_commands(commands: Commands) -> None:
    parser = command(commands, "isotropic", isotropic, in_project=False)
    parser.add_argument(
        "volume", metavar="VOLUME", type=Path, help="an aligned TIFF stack or folder"
    )
    parser.add_argument(
        "--factor", type=float, required=True, metavar="F", help="section thickness over pixel size"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="OUT.tif")
    parser.add_argument(
        "--minutes", type=number(0, 1e5), metavar="N", help="of learning from VOLUME, in all (2)"
    )
    parser.add_argument("--network", choices=("unet", "small-transformer", "paper-transformer"))
    parser.add_argument("--model", metavar="FILE", help="to start from (the starter model)")
    parser.add_argument("--inpainting-model", metavar="FILE", help="the same, for inpainting")
    parser.add_argument("--save-models", type=Path, metavar="FOLDER", help="keep what was learned")
    parser.add_argument(
        "--ensemble",
        action="store_true",
        help="average eight rotations, and write OUT.uncertainty.tif",
    )
    parser.add_argument(
        "--lost",
        type=number(0, 1e6, int),
        nargs="+",
        default=[],
        metavar="Z",
        help="sections to inpaint, from 0",
    )
    parser.add_argument(
        "--defects", type=Path, metavar="MASKS", help="a stack, non-zero where to inpaint"
    )
    parser.add_argument("--cores", type=number(1, 1024, int), metavar="N", help="by default all")

    parser = command(commands, "compare", compare, in_project=False)
    parser.add_argument("volume", metavar="VOLUME", type=Path)
    parser.add_argument("truth", metavar="TRUTH", type=Path)
    parser.add_argument("--lpips", type=Path, nargs="+", metavar="FILE", help="weights for LPIPS")


def isotropic(options: Options) -> None:
    """Give a stack sections as thin as its pixels, and fill its lost sections and defects."""
    from smartem_lib.core.workers import prepare_process
    from smartem_lib.restore.source import SourceVolume
    from smartem_lib.restore.tiff_stack import load_stack

    prepare_process()
    pages, masks = _checked_input(options)
    with scratch_beside(options.out) as scratch:
        volume, defects = load_stack(scratch, pages, masks, options.lost, options.factor)
        try:
            source = SourceVolume.of(volume, False, defects)
        except SmartEMError as error:
            raise SmartEMError(f"{options.volume}: {error}") from error
        _restore(options, _as_project(options, inpaint=bool(defects)), source, scratch)


def _checked_input(options: Options) -> tuple[list["Page"], list["Page"]]:
    from smartem_lib.core.files import check_disk_space
    from smartem_lib.readers.images import list_pages, list_paired_pages
    from smartem_lib.restore.isotropic import check_size, output_depth, scratch_bytes
    from smartem_lib.restore.tiff_stack import stack_shape

    pages, out = list_pages(options.volume), options.out
    shape = stack_shape(pages)
    check_size(options.volume, shape, options.factor)
    masks = (
        [mask for _, mask in list_paired_pages(options.volume, options.defects)]
        if options.defects
        else []
    )
    if out.suffix.lower() not in (".tif", ".tiff") or out.is_dir():
        raise SmartEMError(f"{out}: give the name of a file that ends in .tif.")
    inpaints = bool(masks or options.lost)
    further = ["uncertainty"] * options.ensemble + ["synthesized"] * inpaints
    require_new(out, *(_beside(out, what) for what in further))
    if options.save_models:
        roles = ["inpainting"] * inpaints + ["isotropic"] * (options.factor > 1)
        ends = ("safetensors", "png")
        require_new(*(options.save_models / f"{role}.{end}" for role in roles for end in ends))
    if beyond := [z for z in options.lost if z >= len(pages)]:
        raise SmartEMError(
            f"--lost {beyond[0]}: the last section is {len(pages) - 1}. They count from 0."
        )
    # Each voxel is stored in the scratch folder and then in the TIFF.
    planes = output_depth(shape[0], options.factor) + shape[0]
    voxel_bytes = 2 * (pages[0].read().itemsize + 4 * options.ensemble) + 1
    check_disk_space(
        out.parent,
        planes * shape[1] * shape[2] * voxel_bytes + scratch_bytes(shape, options.factor),
    )
    return pages, masks


def _beside(out: Path, what: str) -> Path:
    return out.with_suffix(f".{what}{out.suffix}")


def _as_project(options: Options, inpaint: bool) -> "Project":
    """The options as a project's settings, checked in the same way."""
    from smartem_lib.config.read import build_config
    from smartem_lib.nets.model_file import read_card
    from smartem_lib.project.folder import Project

    minutes, upsample = options.minutes, options.factor > 1
    if minutes is None:
        minutes = _DEFAULT_MINUTES
        if options.network in (None, "unet") and not importlib.util.find_spec("torch"):
            log.warning("PyTorch is not installed, so the model is used without fine-tuning.")
            minutes = 0
    settings = {
        "inpaint": inpaint,
        "isotropic": upsample,
        "ensemble": options.ensemble,
        "minutes": minutes,
    }
    settings |= given(
        network=options.network, model=options.model, inpainting_model=options.inpainting_model
    )
    project = Project(Path.cwd(), build_config({"restore": settings}, "options"))
    starts = [
        model for role, model in project.models().items() if role in project.config.restore.roles
    ]
    for path, role in starts:
        read_card(path, role)
    settings["minutes"] = minutes / (len(set(starts)) or 1)
    return Project(Path.cwd(), build_config({"restore": settings}, "options"))


def _restore(options: Options, project: "Project", source: "SourceVolume", scratch: Path) -> None:
    from dataclasses import replace

    from smartem_lib.core.workers import available_cores
    from smartem_lib.jobs.workers import DaskWorkers
    from smartem_lib.restore.isotropic import section_of
    from smartem_lib.restore.tiff_stack import save_stack
    from smartem_lib.restore.volumes import inpaint_volume, make_isotropic
    from smartem_lib.store.volume import Volume
    from smartem_lib.train.restorers import prepare

    settings, factor, out = project.config.restore, options.factor, options.out
    folder, cores = options.save_models or scratch, options.cores or available_cores()
    models = {role: folder / f"{role}.safetensors" for role in settings.roles}
    starts = {role: model.path for role, model in project.models().items()}
    prepare(source, factor, starts, settings.network, settings.minutes, cores, models)
    repaired, synthesized, thin, spread = (
        scratch.absolute() / name / "inventory" / "z0000.json"
        for name in ("repaired", "synthesized", "isotropic", "uncertainty")
    )
    result, stacks = source.volume, {}
    with DaskWorkers(project.config.compute, cores) as workers:
        if settings.inpaint:
            inpaint_volume(source, models["inpainting"], repaired, synthesized, workers)
            result, made_up = Volume.of(repaired), Volume.of(synthesized)
            source = replace(source, volume=result, defects=None)
            stacks[_beside(out, "synthesized")] = lambda z: made_up.read(
                section_of(z, factor, made_up.depth)
            )
        if settings.isotropic:
            uncertainty = spread if settings.ensemble else None
            make_isotropic(source, models["isotropic"], thin, uncertainty, workers, "float32")
            result = Volume.of(thin)
        if settings.ensemble:
            stacks[_beside(out, "uncertainty")] = Volume.of(spread).read
    for path, read in ({options.out: result.read} | stacks).items():
        with new_output(path) as partial:
            save_stack(partial, result.depth, read)
        print(f"Wrote {path}.")


def compare(options: Options) -> None:
    """Print PSNR, SSIM and MS-SSIM for each plane, and the Fourier shell correlation, as JSON."""
    import numpy as np

    from smartem_lib.metrics.fidelity import MIN_SIDE_PX, compare_volumes
    from smartem_lib.readers.images import list_paired_pages
    from smartem_lib.restore.tiff_stack import stack_shape

    ours, theirs = zip(*list_paired_pages(options.volume, options.truth), strict=True)
    shape, lpips, min_side = stack_shape(ours), None, MIN_SIDE_PX
    if options.lpips:
        from smartem_lib.nets import lpips as perceptual

        lpips, min_side = perceptual.Lpips(options.lpips), perceptual.MIN_SIDE_PX
    if min(shape) < min_side or np.prod(shape) > _MAX_COMPARED_VOXELS:
        raise SmartEMError(
            f"{options.volume}: has shape {shape}. Give at least {min_side} voxels a side, and at "
            f"most {_MAX_COMPARED_VOXELS:,} in all."
        )
    result, true = (np.array([page.read() for page in pages]) for pages in (ours, theirs))
    print(json.dumps(compare_volumes(result, true, lpips), indent=1))
