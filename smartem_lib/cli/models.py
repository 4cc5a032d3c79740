"""Commands that make model files."""

from pathlib import Path

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import PIXEL_NM, Commands, Options, command, given, number
from smartem_lib.core.outputs import require_new

_KINDS = ("borders", "decision", "errors", "gain", "homogenizer", "structure", "interiors")
_LEARN_NEURONS = ("borders", "decision", "interiors", "affinities")
_NEED_NO_LABELS = ("errors", "gain", "homogenizer")
_VOLUME_KINDS = ("affinities", "synapses", "partners", "isotropic", "inpainting")


def add_commands(commands: Commands) -> None:
    parser = command(commands, "train", train, in_project=False)
    parser.add_argument("kind", choices=(*_KINDS, *_VOLUME_KINDS))
    parser.add_argument("images", metavar="IMAGES", type=Path, nargs="?", help="long-dwell images")
    parser.add_argument(
        "--labels",
        type=Path,
        help="neuron ids, masks of a structure, or a table of clicked synapses",
    )
    parser.add_argument("--pixel-nm", type=PIXEL_NM, metavar="N", help="of IMAGES")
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
        help="phantom sections or stacks to add",
    )
    parser.add_argument("--scattered", action="store_true", help="IMAGES are not consecutive")
    parser.add_argument("--clahe", action="store_true")
    parser.add_argument("--seed", type=number(0, 2**31, int), default=0)

    command(commands, "adapt", adapt)


def check_out(path: Path) -> None:
    if path.suffix != ".safetensors":
        raise SmartEMError(f"{path}: give a name that ends in .safetensors.")
    require_new(path)


def train(options: Options) -> None:
    """Train or fine-tune one model on long-dwell images. A stopped run resumes."""
    from smartem_lib.readers.points import is_table

    check_out(options.out)
    require_new(options.out.with_suffix(".png"))
    needs_no_images = options.kind in _VOLUME_KINDS and options.phantoms and not options.labels
    if bool(options.images) != bool(options.pixel_nm) or not (options.images or needs_no_images):
        raise SmartEMError("Give IMAGES to learn from, and their --pixel-nm.")
    if options.labels and options.kind != "synapses" and is_table(options.labels):
        raise SmartEMError(f"{options.labels}: points can teach only `synapses`. Give images.")
    if options.labels and options.kind in _LEARN_NEURONS:
        from smartem_lib.importing.given import refuse_turned_labels

        refuse_turned_labels(options.images, options.labels, options.pixel_nm)
    (_train_on_volume if options.kind in _VOLUME_KINDS else _train_on_images)(options)
    print(f"Wrote {options.out}, and its loss curves to {options.out.with_suffix('.png')}.")


def _refuse_idle(options: Options, **applies: bool) -> None:
    for option, has_effect in applies.items():
        if getattr(options, option) and not has_effect:
            raise SmartEMError(f"--{option} would have no effect on this training. Leave it out.")


def _start(options: Options) -> Path | None:
    from smartem_lib.nets.model_file import starter_path

    if options.start_from:
        return None if options.start_from == "scratch" else Path(options.start_from)
    return None if options.kind in ("structure", "interiors") else starter_path(options.kind)


def _train_on_volume(options: Options) -> None:
    from smartem_lib.train.volume_models import (
        SELF_SUPERVISED,
        StackFiles,
        VolumeOrder,
        train_volume_model,
    )

    kind, supervised = options.kind, options.kind not in SELF_SUPERVISED
    _refuse_idle(
        options,
        labels=supervised,
        phantoms=supervised,
        teacher=kind == "affinities",
        scattered=kind in ("synapses", "partners") and bool(options.images),
        **dict.fromkeys(("clahe", "decision", "examples"), False),
    )
    if supervised and options.images and not options.labels:
        raise SmartEMError(f"A model for {kind} learns from labels. Give them as --labels.")
    order = VolumeOrder(
        kind,
        options.out,
        options.steps,
        _start(options),
        phantoms=options.phantoms,
        seed=options.seed,
        **given(teacher=options.teacher),
    )
    sections = StackFiles(options.images, options.labels, options.pixel_nm, options.scattered)
    train_volume_model(order, sections if options.images else None)


def _train_on_images(options: Options) -> None:
    from smartem_lib.train.corpus import from_images
    from smartem_lib.train.models import Order, model_pixel_nm, train_model

    kind, learns_errors = options.kind, options.kind in ("errors", "gain")
    _refuse_idle(
        options,
        labels=kind not in _NEED_NO_LABELS,
        clahe=kind not in _NEED_NO_LABELS,
        teacher=learns_errors or (kind != "homogenizer" and not options.labels),
        decision=learns_errors,
        examples=learns_errors,
        phantoms=kind != "structure",
        scattered=False,
    )
    if kind == "structure" and not options.labels:
        raise SmartEMError("A structure is learned from its masks. Give them as --labels.")
    chosen = given(teacher=options.teacher, decision=options.decision, examples=options.examples)
    order = Order(
        kind,
        options.out,
        options.steps,
        _start(options),
        clahe=options.clahe,
        seed=options.seed,
        **chosen,
    )
    model_nm = model_pixel_nm(order, options.pixel_nm)
    train_model(
        order,
        from_images(options.images, options.labels, options.pixel_nm, model_nm, options.phantoms),
    )


def adapt(options: Options) -> None:
    """Learn from your proofreading and your audit, and keep what proves better."""
    from smartem_lib.project.folder import Project
    from smartem_lib.review.adapting import adapt

    print(*adapt(Project.open(options.folder)), sep="\n")
