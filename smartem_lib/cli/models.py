"""Commands that make model files."""

from pathlib import Path

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import PIXEL_NM, Commands, Options, command, given, number

_KINDS = ("borders", "decision", "errors", "gain", "homogenizer", "structure", "interiors")
_NEED_NO_LABELS = ("errors", "gain", "homogenizer")


def add_commands(commands: Commands) -> None:
    parser = command(commands, "train", train, in_project=False)
    parser.add_argument("kind", choices=_KINDS)
    parser.add_argument("images", metavar="IMAGES", type=Path, help="long-dwell images")
    parser.add_argument("--labels", type=Path, help="neuron ids, or masks of a structure")
    parser.add_argument("--pixel-nm", type=PIXEL_NM, required=True, metavar="N")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.safetensors")
    parser.add_argument("--steps", type=number(1, 1e8, int), default=2000, metavar="N")
    parser.add_argument(
        "--start-from", metavar="FILE", help="a model file, or `scratch` (the starter model)"
    )
    parser.add_argument(
        "--teacher", type=Path, metavar="FILE", help="border model that stands in for labels"
    )
    parser.add_argument(
        "--decision", type=Path, metavar="FILE", help="decision model, for errors and gain"
    )
    parser.add_argument(
        "--examples", type=number(1, 1e5, int), metavar="N", help="crops searched for errors (200)"
    )
    parser.add_argument(
        "--phantoms",
        type=number(0, 100, int),
        default=0,
        metavar="N",
        help="phantom sections to add",
    )
    parser.add_argument("--clahe", action="store_true")
    parser.add_argument("--seed", type=number(0, 2**31, int), default=0)

    parser = command(commands, "import-model", import_model, in_project=False)
    parser.add_argument("checkpoint", type=Path, metavar="FILE.pth")
    parser.add_argument("--role", choices=("borders", "errors"), required=True)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.safetensors")
    parser.add_argument(
        "--pixel-nm", type=PIXEL_NM, default=4.0, metavar="N", help="of its training images (4)"
    )
    parser.add_argument(
        "--clahe", action="store_true", help="if it was trained on equalised images"
    )


def _check_out(path: Path) -> None:
    if path.suffix != ".safetensors":
        raise SmartEMError(f"{path}: give a name that ends in .safetensors.")


def train(options: Options) -> None:
    """Train or fine-tune one model on long-dwell images. A stopped run resumes."""
    from smartem_lib.nets.model_file import starter_path
    from smartem_lib.train.corpus import from_images
    from smartem_lib.train.models import Order, model_pixel_nm, train_model

    _check_out(options.out)
    kind, learns_errors = options.kind, options.kind in ("errors", "gain")
    for option, applies in (
        ("labels", kind not in _NEED_NO_LABELS),
        ("clahe", kind not in _NEED_NO_LABELS),
        ("teacher", learns_errors or (kind != "homogenizer" and not options.labels)),
        ("decision", learns_errors),
        ("examples", learns_errors),
        ("phantoms", kind != "structure"),
    ):
        if getattr(options, option) and not applies:
            raise SmartEMError(f"--{option} would have no effect on this training. Leave it out.")
    if kind == "structure" and not options.labels:
        raise SmartEMError("A structure is learned from its masks. Give them as --labels.")
    starter = None if kind in ("structure", "interiors") else starter_path(kind)
    start_from = (
        None
        if options.start_from == "scratch"
        else Path(options.start_from)
        if options.start_from
        else starter
    )
    chosen = given(teacher=options.teacher, decision=options.decision, examples=options.examples)
    order = Order(
        kind,
        options.out,
        options.steps,
        start_from,
        clahe=options.clahe,
        seed=options.seed,
        **chosen,
    )
    model_nm = model_pixel_nm(order, options.pixel_nm)
    train_model(
        order,
        from_images(options.images, options.labels, options.pixel_nm, model_nm, options.phantoms),
    )
    print(f"Wrote {options.out}, and its loss curves to {options.out.with_suffix('.png')}.")


def import_model(options: Options) -> None:
    """Convert a checkpoint of the reference SmartEM, so that it runs without PyTorch."""
    from smartem_lib.nets.model_file import reference_card
    from smartem_lib.nets.reference import load_checkpoint
    from smartem_lib.nets.torch_io import save_network

    _check_out(options.out)
    if options.clahe and options.role == "errors":
        raise SmartEMError("--clahe applies to images, and an error model sees only border maps.")
    card = reference_card(options.role, options.pixel_nm, options.clahe)
    save_network(options.out, load_checkpoint(options.checkpoint, options.role), card)
