"""Making a model file from a network that was trained elsewhere."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors.numpy import save

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, write_bytes
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import standardised
from smartem_lib.core.progress import log
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.core.workers import available_cores
from smartem_lib.exchange.bioimageio import read_package
from smartem_lib.exchange.geometry import TRIAL_PX, USUAL_DEPTH, find_geometry
from smartem_lib.exchange.source import (
    MAX_BYTES,
    Source,
    archive_names,
    first_line,
    from_torchscript,
    is_torchscript,
    read_onnx,
)
from smartem_lib.metrics.vi import near_edges
from smartem_lib.nets.foreign import ForeignNetwork
from smartem_lib.nets.model import open_session
from smartem_lib.nets.model_file import GRAPH_KEY, Interface, ModelCard, Step
from smartem_lib.nets.processing import processed
from smartem_lib.simulate.phantom import Phantom

_DESCRIPTIONS = {"rdf.yaml", "bioimageio.yaml"}
_PHANTOM_NM = 6
_INVERSE_AGREEMENT = -0.2


@dataclass(frozen=True)
class Told:
    """What the user says of the network. It overrules what a package says."""

    pixel_nm: float | None = None
    input_range: tuple[float, float] | None = None
    standardise: bool = False
    membranes: str = "dark"
    sections: int | None = None
    halo: int | None = None
    activation: str | None = None
    channels: list[int] | None = None
    invert: bool = False


def import_network(path: Path, role: str, told: Told, out: Path) -> None:
    source = _read(path, role, told)
    if not (pixel_nm := told.pixel_nm or source.pixel_nm):
        raise SmartEMError(
            f"{path}: does not say what pixel size it learned from. Pass --pixel-nm."
        )
    try:
        session = open_session(source.graph, available_cores())
        interface, depth = find_geometry(path, session, source, told.sections, told.halo)
        sections = tuple(range(-(depth // 2), depth - depth // 2))
        network = ForeignNetwork(session, _with_input(interface, told), role, sections)
        interface = _with_output(path, network, told, pixel_nm, source.halo_sections)
    except SmartEMError:
        raise
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise SmartEMError(
            f"{path}: cannot be run on a grey image ({first_line(error)}). Export it with one "
            "input, of the shape (1, 1, y, x) or (1, 1, z, y, x)."
        ) from error
    card = ModelCard(
        role=role,
        family="imported",
        architecture={},
        side_multiple=max(step for _, step in interface.sizes) or 1,
        pixel_nm=pixel_nm,
        sections=sections,
        interface=interface,
        trained_on=f"not known: imported from {path.name}, of SHA-256 {file_digest(_file(path))}",
        steps=0,
    )
    arrays = {GRAPH_KEY: np.frombuffer(source.graph, np.uint8)}
    write_bytes(out, save(arrays, {"card": card.model_dump_json()}))


def _file(path: Path) -> Path:
    """A package's folder stands for its description."""
    return next((path / name for name in sorted(_DESCRIPTIONS) if (path / name).is_file()), path)


def _read(path: Path, role: str, told: Told) -> Source:
    if not (path := _file(path)).is_file():
        raise SmartEMError(f"{path}: is no file. Give ONNX, TorchScript or a bioimage.io package.")
    if path.stat().st_size > MAX_BYTES:
        raise SmartEMError(f"{path}: is over the limit of 2 GB. Export only the network's weights.")
    if path.suffix.lower() in (".yaml", ".yml") or archive_names(path) & _DESCRIPTIONS:
        return read_package(path)
    if not is_torchscript(path):
        return Source(read_onnx(path))
    flat, deep = (1, 1, *[TRIAL_PX] * 2), (1, 1, told.sections or USUAL_DEPTH, *[TRIAL_PX] * 2)
    shapes = [deep] if role == "affinities" or told.sections else [flat, deep]
    return Source(from_torchscript(path.read_bytes(), path, shapes))


def _with_input(interface: Interface, told: Told) -> Interface:
    ends = told.input_range or interface.black_and_white
    further = [Step(id="zero_mean_unit_variance")] * told.standardise
    return interface.model_copy(
        update={
            "black_and_white": tuple(ends[:: -1 if told.membranes == "bright" else 1]),
            "preprocessing": interface.preprocessing + further,
        }
    )


def _with_output(
    path: Path, network: ForeignNetwork, told: Told, pixel_nm: float, halo_sections: int
) -> Interface:
    """What is not told is read from its answer to the phantom, whose borders are known."""
    own, side = network.interface, round(TRIAL_PX * pixel_nm / _PHANTOM_NM)
    tissue = Phantom(0, 30).tissue(0, Box.of((min(side, 1024),) * 2))
    shape = scaled_shape(tissue.image.shape, _PHANTOM_NM / pixel_nm)
    grey = resize(standardised(tissue.image).astype(np.float32), shape)
    maps = network.probabilities(np.array([grey] * len(network.sections)))
    step = _section_step(len(network.sections), maps.shape[1], halo_sections, network.role)
    maps = maps[:, maps.shape[1] // 2]
    if not np.isfinite(maps).all():
        raise SmartEMError(f"{path}: gives values that are not numbers. Check --input-range.")
    are_logits = maps.min() < -1e-3 or maps.max() > 1 + 1e-3
    usual = "softmax" if len(maps) == 2 else "sigmoid"
    activation = told.activation or (usual if are_logits else "none")
    if activation == "none" and are_logits:
        raise SmartEMError(f"{path}: gives values beyond 0 to 1. Leave out --activation none.")
    steps = [Step(id=activation)] if activation != "none" else []
    maps = processed(maps[None, :, None], steps)[0, :, 0]
    borders = resize(near_edges(tissue.labels).astype(np.float32), shape)
    agreement = [_correlation(each, borders) * (-1 if told.invert else 1) for each in maps]
    if network.role == "affinities":
        channels = told.channels or [0, 1, 2]
        if len(network.sections) == 1:
            raise SmartEMError(
                f"{path}: sees one section, so it has no affinities along z. Import it for borders."
            )
    else:
        best = int(np.argmax(agreement)) if network.role == "borders" else len(maps) - 1
        channels = told.channels or [best]
    if len(channels) != (wanted := 3 if network.role == "affinities" else 1) or max(
        channels
    ) >= len(maps):
        raise SmartEMError(
            f"{path}: gives {len(maps)} channel(s), counted from 0. Name {wanted} of them with "
            "--channels."
        )
    log.info(
        "It gets %g to %g for dark to bright, with a halo of %d px. Channel %s of %d is taken%s.",
        *own.black_and_white,
        own.halo_px,
        ", ".join(map(str, channels)),
        len(maps),
        f", after a {activation}" if steps else "",
    )
    sign = {"borders": 1, "affinities": -1, "synapses": 0}[network.role]
    if sign * agreement[channels[-1]] < _INVERSE_AGREEMENT:
        log.warning(
            "%s: on the phantom its answer looks inverted. Look at the preview, and try --invert "
            "or --membranes bright.",
            path,
        )
    changes = {"postprocessing": own.postprocessing + steps, "channels": channels}
    return own.model_copy(update=changes | {"is_inverse": told.invert, "section_step": step})


def _section_step(seen: int, answered: int, halo_sections: int, role: str) -> int:
    """The outermost sections of its answer lack their neighbours. Affinities need one more."""
    margin = max(halo_sections, answered // 8, answered == seen) + (role == "affinities")
    return max(answered - 2 * margin, 1)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    product = (first - first.mean()) * (second - second.mean())
    return float(product.mean() / (first.std() * second.std() + 1e-9))
