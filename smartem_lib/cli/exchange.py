"""Commands that bring a network in, and take one out."""

import re
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from smartem_lib.cli.arguments import PIXEL_NM, Commands, Options, command, given, number
from smartem_lib.cli.models import check_out
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.outputs import new_output

if TYPE_CHECKING:
    import numpy as np

_KEYS = {
    "borders": "borders.model, and for rescans as imaging.decision_model and imaging.review_model",
    "affinities": "agglomerate.model",
    "synapses": "synapses.model",
}
_REFERENCE_NM = 4.0
_PHANTOM_NM = 6


def add_commands(commands: Commands) -> None:
    parser = command(commands, "import-model", import_model, in_project=False)
    parser.add_argument("checkpoint", type=Path, metavar="FILE")
    parser.add_argument("--role", choices=(*_KEYS, "errors"), required=True)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.safetensors")
    parser.add_argument("--pixel-nm", type=PIXEL_NM, metavar="N", help="of its training images")
    parser.add_argument(
        "--preview",
        type=Path,
        metavar="IMAGES",
        help="to draw its answer to; they have its pixel size",
    )
    parser.add_argument(
        "--input-range",
        type=number(-1e9, 1e9),
        nargs=2,
        metavar=("DARK", "BRIGHT"),
        help="of the images that it takes (0 1)",
    )
    parser.add_argument(
        "--standardise",
        action="store_true",
        default=None,
        help="it takes a mean of 0 and a variance of 1",
    )
    parser.add_argument(
        "--membranes", choices=("dark", "bright"), help="in its training images (dark)"
    )
    parser.add_argument(
        "--sections", type=number(1, 64, int), metavar="N", help="that a 3D network sees (8)"
    )
    parser.add_argument(
        "--halo",
        type=number(0, 512, int),
        metavar="PX",
        help="of its output that the edge spoils (32)",
    )
    parser.add_argument(
        "--activation",
        choices=("none", "sigmoid", "softmax"),
        help="that makes its output probabilities",
    )
    parser.add_argument(
        "--channels",
        type=number(0, 1000, int),
        nargs="+",
        metavar="N",
        help="of its output, from 0; for affinities those along z, y and x",
    )
    parser.add_argument(
        "--invert",
        action="store_true",
        default=None,
        help="it predicts the opposite, such as cell interiors",
    )
    parser.add_argument(
        "--clahe",
        action="store_true",
        help="if a reference checkpoint learned from equalised images",
    )

    parser = command(commands, "export-model", export_model, in_project=False)
    parser.add_argument("model", metavar="MODEL", help="a model file, or a starter such as borders")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.zip")
    parser.add_argument("--license", default="MIT", metavar="ID", help="as SPDX names it (MIT)")


def import_model(options: Options) -> None:
    """Make a model file from ONNX, TorchScript, a bioimage.io package or a reference checkpoint."""
    from smartem_lib.core.files import unused_name
    from smartem_lib.exchange.importing import Told, import_network
    from smartem_lib.exchange.preview import draw_preview
    from smartem_lib.exchange.source import is_torchscript
    from smartem_lib.nets.model_file import is_checkpoint, read_card

    check_out(options.out)
    told = given(**{field.name: getattr(options, field.name) for field in fields(Told)})
    if is_checkpoint(options.checkpoint) and not is_torchscript(options.checkpoint):
        return _import_reference(
            options, told.keys() - {"pixel_nm"} | given(preview=options.preview).keys()
        )
    if options.clahe or options.role == "errors":
        raise SmartEMError("--clahe and --role errors are for the reference's .pth files alone.")
    if options.input_range and options.input_range[0] >= options.input_range[1]:
        raise SmartEMError("--input-range: give the lower value first, and see --membranes.")
    image, pixel_nm, origin = _preview_image(options)
    picture = unused_name(options.out.with_suffix(".png"))
    with new_output(options.out) as model, new_output(picture) as preview:
        import_network(options.checkpoint, options.role, Told(**told), model)
        draw_preview(model, options.role, image, pixel_nm or read_card(model).pixel_nm, preview)
    print(f"Wrote {options.out}. Name it in config.yaml as {_KEYS[options.role]}.")
    print(f"Look at {picture} first. It shows the network's answer to {origin}.")


def _preview_image(options: Options) -> tuple["np.ndarray", float | None, str]:
    """With its pixel size if that is known, and where it comes from."""
    from smartem_lib.core.geometry import Box
    from smartem_lib.project.folder import config_path
    from smartem_lib.readers.images import list_pages
    from smartem_lib.review.opened import open_project
    from smartem_lib.simulate.phantom import Phantom
    from smartem_lib.store.raw import RawStore

    if options.preview:
        pages = list_pages(options.preview)
        return pages[len(pages) // 2].read(), None, pages[len(pages) // 2].name
    for folder in options.out.absolute().parents:
        if config_path(folder).is_file() and (folder / "raw").is_dir():
            project = open_project(folder)
            for mosaic in project.mosaics()[:1]:
                tile = project.tiles(mosaic)[len(project.tiles(mosaic)) // 2]
                pixel_nm = RawStore(folder / "raw").read_mosaic(mosaic).pixel_nm
                return project.tile(mosaic, tile).image, pixel_nm, f"the tile {mosaic}/{tile}"
    image = Phantom(1, 30).image(0, Box.of((512, 512)))
    return image, _PHANTOM_NM, "the phantom; --preview IMAGES takes your own tissue"


def _import_reference(options: Options, idle: set[str]) -> None:
    from smartem_lib.nets.model_file import reference_card
    from smartem_lib.nets.reference import load_checkpoint
    from smartem_lib.nets.torch_io import save_network

    network = load_checkpoint(options.checkpoint, options.role)
    if idle or options.role not in ("borders", "errors"):
        option = min(idle).replace("_", "-") if idle else f"role {options.role}"
        raise SmartEMError(f"--{option} does not apply to a checkpoint of the reference SmartEM.")
    if options.clahe and options.role == "errors":
        raise SmartEMError("--clahe applies to images, and an error model sees only border maps.")
    card = reference_card(options.role, options.pixel_nm or _REFERENCE_NM, options.clahe)
    with new_output(options.out) as partial:
        save_network(partial, network, card)


def export_model(options: Options) -> None:
    """Write one of our models as a bioimage.io package."""
    from smartem_lib.exchange.packaging import export_package
    from smartem_lib.nets.model_file import starter_path

    if options.out.suffix != ".zip":
        raise SmartEMError(f"{options.out}: give a name that ends in .zip.")
    if not re.fullmatch(r"[A-Za-z0-9.+-]+", options.license):
        raise SmartEMError(f"--license {options.license}: give an SPDX id, such as CC-BY-4.0.")
    is_starter = options.model.isalpha() and starter_path(options.model).is_file()
    with new_output(options.out) as partial:
        export_package(
            starter_path(options.model) if is_starter else Path(options.model),
            options.license,
            partial,
        )
    print(f"Wrote {options.out}, which states the licence {options.license}.")
