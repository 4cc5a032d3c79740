"""One of our models as a bioimage.io package."""

import hashlib
import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import yaml
from safetensors.numpy import load_file

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import replacing
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import STANDARD, standardised
from smartem_lib.core.version import __version__
from smartem_lib.nets.graphs import float_graph
from smartem_lib.nets.inputs import NOISE_KERNEL
from smartem_lib.nets.model import open_session, sigmoid
from smartem_lib.nets.model_file import ModelCard, read_card
from smartem_lib.nets.slabs import slab_input
from smartem_lib.simulate.phantom import Phantom

_HALO_PX = 32
_OPSET = 17
_ON_ONE_IMAGE = ("borders", "structure", "slow scan")
_ON_A_SLAB = ("affinities", "synapses", "partners")
_PROBABILITIES = {
    "borders": ["border", "depth"],
    "structure": ["structure"],
    "errors": ["error"],
    "affinities": ["z_one_back", "z_two_back", "y", "x"],
    "synapses": ["active_zone"],
    "partners": ["presynaptic", "postsynaptic"],
}
# `network_input` as ONNX, so that the package takes a plain image.
_IMAGE_TO_PLANES = """
<ir_version: 8, opset_import: ["" : 17]>
prepare (float[batch, 1, y, x] image) => (float[batch, 2, y, x] prepared) {
    binned = AveragePool <kernel_shape = [4, 4], strides = [4, 4]> (image)
    mean = GlobalAveragePool (binned)
    deviation = Sub (binned, mean)
    squares = Mul (deviation, deviation)
    variance = GlobalAveragePool (squares)
    tiny = Constant <value = float {1e-12}> ()
    positive = Add (variance, tiny)
    contrast = Sqrt (positive)
    centred = Sub (image, mean)
    normalised = Div (centred, contrast)
    kernel = Constant <value = float[1, 1, 3, 3] {KERNEL}> ()
    detail = Conv <dilations = [LAG, LAG]> (normalised, kernel)
    magnitude = Abs (detail)
    level = GlobalAveragePool (magnitude)
    shape = Shape (image)
    noise = Expand (level, shape)
    prepared = Concat <axis = 1> (normalised, noise)
}
"""


def export_package(path: Path, licence: str, out: Path) -> None:
    card = read_card(path)
    if card.family != "unet" or card.clahe:
        raise SmartEMError(
            f"{path}: only our own U-Nets without --clahe can be packaged. Share the file itself."
        )
    graph, count = float_graph(load_file(path)), card.architecture["inputs"]
    side = card.side_multiple * -(-128 // card.side_multiple)
    phantom = [Phantom(0, 30).image(z + 4, Box.of((side, side))) for z in range(count)]
    images = np.array(list(map(standardised, phantom)), np.float32).clip(1)
    if card.role in _ON_ONE_IMAGE:
        graph, names, steps, given = _on_one_image(graph, card), ["image"], [], images[:1]
        seen = given
    elif card.role in _ON_A_SLAB:
        depth = len(card.sections)
        names = [
            f"{kind}_{z}".replace("-", "minus_")
            for kind in ("image", "borders")
            for z in card.sections
        ][:count]
        gain = [1 / STANDARD.contrast] * depth + [2 / 255] * depth
        offset = [-STANDARD.mean / STANDARD.contrast] * depth + [-1.0] * depth
        scaling = {"axis": "channel", "gain": gain[:count], "offset": offset[:count]}
        steps, given = [{"id": "scale_linear", "kwargs": scaling}], images
        seen = slab_input(images[:depth], images[depth:] if count > depth else None)
    else:
        names, steps = [f"feature_{n}" for n in range(count)], []
        given = seen = slab_input(images)
    session = open_session(weights := graph.SerializeToString())
    (answer,) = session.run(None, {session.get_inputs()[0].name: seen[None]})
    files = {
        "weights.onnx": weights,
        "test_input.npy": _as_npy(given[None]),
        "test_output.npy": _as_npy(sigmoid(answer) if card.role in _PROBABILITIES else answer),
        "README.md": _documentation(card).encode(),
    }
    description = _description(card, licence, files, names, steps)
    with replacing(out) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rdf.yaml", yaml.safe_dump(description, sort_keys=False))
        for name, content in files.items():
            archive.writestr(name, content)


def _on_one_image(graph: onnx.ModelProto, card: ModelCard) -> onnx.ModelProto:
    kernel = ", ".join(f"{weight:.7f}" for weight in NOISE_KERNEL.ravel())
    text = _IMAGE_TO_PLANES.replace("KERNEL", kernel).replace("LAG", str(card.noise_lag_px))
    prepare = onnx.parser.parse_model(text)
    prepare.ir_version = graph.ir_version
    return onnx.compose.merge_models(prepare, graph, [("prepared", "planes")])


def _as_npy(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array.astype(np.float32))
    return buffer.getvalue()


def _documentation(card: ModelCard) -> str:
    takes = "the features that smartem-workflow makes for it"
    if card.role in (*_ON_ONE_IMAGE, *_ON_A_SLAB):
        takes = "electron micrographs with dark membranes"
    if card.role in _ON_A_SLAB:
        takes += f", with a mean grey of {STANDARD.mean:g} and a contrast of {STANDARD.contrast:g}"
    return (
        f"# A U-Net for {card.role}\n\nIt comes from smartem-workflow {__version__}, and takes "
        f"{takes}, at {card.pixel_nm:g} nm. It has learned from {card.trained_on}.\n\n"
        "# Validation\n\nThe test input is a made-up tissue. Check the network on your own "
        "images.\n"
    )


def _description(
    card: ModelCard, licence: str, files: dict[str, bytes], names: list[str], steps: list[Any]
) -> dict[str, Any]:
    def file(name: str) -> dict[str, str]:
        return {"source": name, "sha256": hashlib.sha256(files[name]).hexdigest()}

    def axes(channels: list[str], sized: Any) -> list[dict[str, Any]]:
        space = {"type": "space", "unit": "nanometer", "scale": card.pixel_nm}
        leading: list[Any] = [
            {"type": "batch", "size": 1},
            {"type": "channel", "channel_names": channels},
        ]
        return [*leading, *({"id": axis} | space | sized(axis) for axis in "yx")]

    step, known = card.side_multiple, _PROBABILITIES.get(card.role, [])
    least = step * -(-4 * _HALO_PX // step)
    outputs = known + [f"output_{n}" for n in range(len(known), card.architecture["outputs"])]
    return {
        "type": "model",
        "format_version": "0.5.4",
        "name": f"SmartEM {card.role}",
        "description": f"A U-Net that predicts {card.role} in electron micrographs of brain "
        "tissue.",
        "authors": [{"name": "smartem-workflow"}],
        "cite": [{"text": "Ronneberger et al. (2015)", "doi": "10.1007/978-3-319-24574-4_28"}],
        "license": licence,
        "documentation": "README.md",
        "inputs": [
            {
                "id": "image",
                "axes": axes(names, lambda _: {"size": {"min": least, "step": step}}),
                "test_tensor": file("test_input.npy"),
                "preprocessing": steps,
            }
        ],
        "outputs": [
            {
                "id": "maps",
                "axes": axes(
                    outputs[: card.architecture["outputs"]],
                    lambda axis: {
                        "size": {"tensor_id": "image", "axis_id": axis},
                        "halo": _HALO_PX,
                    },
                ),
                "test_tensor": file("test_output.npy"),
                "postprocessing": [{"id": "sigmoid"}] if known else [],
            }
        ],
        # The validator wants a tolerance far under the test output, which may be faint.
        "config": {"bioimageio": {"reproducibility_tolerance": [{"absolute_tolerance": 1e-5}]}},
        "weights": {"onnx": file("weights.onnx") | {"opset_version": _OPSET}},
    }
