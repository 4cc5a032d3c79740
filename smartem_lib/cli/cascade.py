"""Commands that prepare a region cascade."""

from pathlib import Path

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import PIXEL_NM, Commands, Options, command, number
from smartem_lib.core.outputs import new_output, require_new

_HELD_OUT_EVERY = 4
_ASSUMED_NOISE = (400.0, 0.5)
_DWELL_NS = number(25, 1e5)


def add_commands(commands: Commands) -> None:
    parser = command(commands, "train-cascade", train_cascade, in_project=False)
    parser.add_argument("images", metavar="IMAGES", type=Path, help="slices at full count")
    parser.add_argument("--labels", type=Path, required=True, help="masks of the structure")
    parser.add_argument("--pixel-nm", type=PIXEL_NM, required=True, metavar="N")
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER")
    parser.add_argument(
        "--project", type=Path, metavar="DIR", help="take its measured noise, and write its config"
    )
    parser.add_argument(
        "--counts",
        type=number(1, 256, int),
        nargs="+",
        default=[1, 2, 4, 6, 12, 44],
        metavar="N",
        help="scan counts to choose from; the last is the full count (1 2 4 6 12 44)",
    )
    for option, kind, default, meaning in (
        ("dwell-ns", _DWELL_NS, 25.0, "of a single scan"),
        (
            "noise-level",
            number(0, 1e5),
            _ASSUMED_NOISE[0],
            "without --project: grey levels at 1 ns",
        ),
        ("noise-slope", number(0, 1), _ASSUMED_NOISE[1], "and the share that grows with intensity"),
        (
            "grab-s",
            number(0, 3600),
            0.0,
            "overhead of a rectangle; above 0, wall time is minimised",
        ),
        ("recall", number(0, 1), 0.95, "share of the structure to image at full count"),
        ("steps", number(1, 1e8, int), 3000, "of training"),
    ):
        parser.add_argument(
            f"--{option}", type=kind, default=default, metavar="N", help=f"{meaning} ({default:g})"
        )


def _noise_of(options: Options) -> tuple[float, float]:
    """Its level and its slope."""
    from smartem_lib.operate.knowledge import measured_noise
    from smartem_lib.project.folder import Project
    from smartem_lib.project.settings_file import holds_scans

    stated = options.noise_level, options.noise_slope
    if not options.project:
        return stated
    if stated != _ASSUMED_NOISE:
        raise SmartEMError("--project gives the noise. Leave out --noise-level and --noise-slope.")
    if holds_scans(options.project) or not (noise := measured_noise(Project.open(options.project))):
        raise SmartEMError(
            f"{options.project}: must have no scans yet, and needs `smartem doctor` first."
        )
    return noise.at(options.dwell_ns) * options.dwell_ns**0.5, noise.slope


def train_cascade(options: Options) -> None:
    """Train a classifier for each scan count, and search for the quickest sequence of counts."""
    import yaml

    from smartem_lib.acquire.cascade import NetworkClassifier
    from smartem_lib.config.imaging import PAPER_SCHEDULE, classifier_name
    from smartem_lib.config.read import build_config
    from smartem_lib.core.progress import log
    from smartem_lib.nets.model import load_model
    from smartem_lib.planning.cascade import quickest, search
    from smartem_lib.project.settings_file import write_settings
    from smartem_lib.simulate.noise import Noise
    from smartem_lib.store.tables import write_table
    from smartem_lib.train.cascade import train_classifiers
    from smartem_lib.train.corpus import from_images

    cascade = {
        "classifiers": str(options.out.absolute()),
        "counts": options.counts,
        "grab_s": options.grab_s,
    }
    values = {"policy": "cascade", "scan_dwell_ns": options.dwell_ns, "pixel_nm": options.pixel_nm}
    no_cap = {"max_dose_ns": 1e9}
    imaging = build_config(
        {"imaging": values | {"cascade": cascade}, "faults": no_cap}, "options"
    ).imaging
    models = map(classifier_name, options.counts)
    names = [Path(model).with_suffix(end) for model in models for end in (".safetensors", ".png")]
    require_new(*(options.out / name for name in (*names, "search.csv", "cascade.yaml")))
    noise = Noise("white", *_noise_of(options))
    places = from_images(options.images, options.labels, *[options.pixel_nm] * 2).places
    slices = [(p.slowest, p.annotation > 0) for p in places if p.annotation is not None]
    held_out = slices[1::_HELD_OUT_EVERY]
    del slices[1::_HELD_OUT_EVERY]
    if not all(any(mask.any() for _, mask in part) for part in (slices, held_out)):
        raise SmartEMError(
            f"{options.labels}: needs the structure in more slices. The 2nd, 6th, 10th and so on "
            "are held out for the search, and the others train."
        )
    single_scan = noise._replace(level=noise.level / options.dwell_ns**0.5)
    train_classifiers(
        slices, options.pixel_nm, options.counts, single_scan, options.steps, options.out
    )
    classifiers = {
        count: NetworkClassifier(load_model(options.out / classifier_name(count), "structure"))
        for count in options.counts
    }
    tried = search(held_out, classifiers, imaging, noise)
    best = quickest(tried, options.recall)
    with new_output(options.out / "search.csv") as partial:
        write_table(partial, tried)
    cascade |= {
        "counts": list(best.counts),
        "threshold": float(best.threshold),
        "expected_time": round(float(best.relative_time), 3),
        "expected_rectangles": round(best.rectangles),
    }
    settings = yaml.safe_dump({"imaging": values | {"cascade": cascade}}, default_flow_style=None)
    with new_output(options.out / "cascade.yaml") as partial:
        partial.write_text(settings, "utf-8")
    if best.true_positive_rate < options.recall:
        log.warning("No cascade reaches --recall. Label more slices, or train for longer.")
    print(
        f"Counts {list(best.counts)} image {best.true_positive_rate:.1%} of the held-out structure "
        f"in {best.relative_time:.1%} of the beam time.\n"
        f"At {options.grab_s:g} s a grab, that is {best.relative_wall_time:.1%} of the wall time.\n"
        f"The settings are in {options.out / 'cascade.yaml'}."
    )
    if options.project:
        chosen = PAPER_SCHEDULE | values | {"cascade": cascade}
        print(f"They are now in {write_settings(options.project, {'imaging': chosen})} too.")
