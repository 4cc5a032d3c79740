"""The Neuroglancer link that shows a project's results."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from smartem_lib.config.imaging import Imaging
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.scene import RUN_FIRST
from smartem_lib.viewer.server import VIEWER_PATH

_ORANGE_SHADER = """#uicontrol invlerp level(range=[%d, %d])
void main() { emitRGBA(vec4(1.0, 0.45, 0.0, sqrt(level()))); }"""
# What was not imaged is 0, and lets the overview show through.
_IMAGE_SHADER = """#uicontrol invlerp grey
void main() { emitRGBA(vec4(vec3(grey()), sign(toNormalized(getDataValue())))); }"""
_MASK_SHADER = "void main() { emitRGBA(vec4(0.0, 0.9, 1.0, toNormalized(getDataValue()))); }"
_SYNAPSE_SHADER = """void main() {
  setColor(mix(vec3(1.0, 0.2, 0.2), vec3(0.2, 0.5, 1.0), prop_is_post()));
  setPointMarkerSize(8.0);
}"""
_MARK_SHADER = "void main() { setColor(prop_colour()); setPointMarkerSize(11.0); }"
_NEURONS_SELECTED = 8


def viewer_state(
    results: Path, base_url: str, imaging: Imaging, switched_off: Collection[str]
) -> dict[str, Any]:
    if not _is_made(results, "fused"):
        raise SmartEMError(f"The project has no volumes yet. To look at it, {RUN_FIRST}")
    fused = Volume(results / "volumes" / "fused.ome.zarr")
    section_nm, pixel_nm = fused.voxel_nm
    y, x = fused.box().centre.tolist()
    outward = sorted(range(fused.depth), key=lambda z: abs(z - fused.depth // 2))
    z = next((z for z in outward if fused.filled_blocks([z])), 0)
    layers = [
        *_image_layers(results, base_url, fused, imaging, switched_off),
        *_neuron_layers(results, base_url, fused),
    ]
    return {
        "dimensions": _dimensions([pixel_nm, pixel_nm, section_nm]),
        "position": [x, y, z + 0.5],
        "crossSectionScale": max(fused.box().shape) / 600,
        "crossSectionBackgroundColor": "#000000",
        "projectionScale": 1.4 * max(fused.box().shape),
        "projectionOrientation": [-0.42, 0.12, 0.05, 0.9],
        "showSlices": False,
        "layers": layers,
        "layout": "4panel",
    }


def _is_made(results: Path, volume: str) -> bool:
    return (results / "volumes" / f"{volume}.ome.zarr" / "zarr.json").exists()


def _zarr_source(base_url: str, volume: str, frame: Volume) -> dict[str, Any]:
    """OME-Zarr centres voxel k on k, but the viewer shows positions rounded down.

    Half a voxel's shift makes it show k all over voxel k.
    """
    section_nm, pixel_nm = frame.voxel_nm
    dimensions = _dimensions([pixel_nm, pixel_nm, section_nm])
    transform = {
        "matrix": np.column_stack([np.eye(3), np.full(3, 0.5)]).tolist(),
        "outputDimensions": {axis: dimensions[axis] for axis in "zyx"},
    }
    return {"url": f"zarr3://{base_url}/volumes/{volume}.ome.zarr", "transform": transform}


def _image_layers(
    results: Path, base_url: str, frame: Volume, imaging: Imaging, switched_off: Collection[str]
) -> list[dict[str, Any]]:
    dwell_range = imaging.first_dwell_ns + 1, imaging.most_dose_ns + 2
    layers = (
        (OVERVIEW, OVERVIEW, _IMAGE_SHADER),
        ("fused", "fused", _IMAGE_SHADER),
        ("fast", "fast", _IMAGE_SHADER),
        ("homogenized", "homogenized (synthetic)", _IMAGE_SHADER),
        ("repaired", "repaired (partly synthetic)", _IMAGE_SHADER),
        ("isotropic", "isotropic (synthetic)", _IMAGE_SHADER),
        ("synthesized", "synthesized voxels", _MASK_SHADER),
        ("uncertainty", "uncertainty", _ORANGE_SHADER % (0, 12)),
        ("dwell", "rescans", _ORANGE_SHADER % dwell_range),
        ("spoiled", "spoiled", _ORANGE_SHADER % (0, 1)),
        ("zones", "active zones", _MASK_SHADER),
    )
    return [
        {
            "name": title,
            "type": "image",
            "source": _zarr_source(base_url, volume, frame),
            "visible": volume in (OVERVIEW, "fused"),
            "opacity": 1 if shader == _IMAGE_SHADER else 0.5,
            "shader": shader,
        }
        for volume, title, shader in layers
        if volume not in switched_off and _is_made(results, volume)
    ]


def _neuron_layers(results: Path, base_url: str, frame: Volume) -> list[dict[str, Any]]:
    section_nm, pixel_nm = frame.voxel_nm

    def precomputed(path: str) -> list[str]:
        is_made = (results / "precomputed" / path / "info").exists()
        return [f"precomputed://{base_url}/precomputed/{path}"] * is_made

    table = results / "tables" / "neurons.parquet"
    if not (_is_made(results, "neurons") and table.exists()):
        return []
    meshes = precomputed("neurons/mesh")
    properties = precomputed("neurons/properties")
    largest = load_table(table).neuron[: _NEURONS_SELECTED * len(meshes)]
    shown = {"type": "segmentation", "segments": largest.astype(str).tolist()}
    volume = _zarr_source(base_url, "neurons", frame)
    return [
        {
            "name": "neurons",
            "source": [volume, *meshes, *properties],
            "selectedAlpha": 0.35,
            "notSelectedAlpha": 0.15,
            **shown,
        },
        *(
            {"name": "skeletons", "source": [source, *properties], "visible": False, **shown}
            for source in precomputed("neurons/skeletons")
        ),
        *(
            {
                "name": "synapses",
                "type": "annotation",
                "source": source,
                "shader": _SYNAPSE_SHADER,
                "linkedSegmentationLayer": {"pre": "neurons", "post": "neurons"},
            }
            for source in precomputed("synapses")
        ),
        {
            "name": "question",
            "type": "segmentation",
            "source": f"precomputed://{base_url}/highlight/none",
            "visible": False,
        },
        {
            "name": "marks",
            "type": "annotation",
            "source": {
                "url": "local://annotations",
                "transform": {"outputDimensions": _dimensions([pixel_nm, pixel_nm, section_nm])},
            },
            "annotationProperties": [{"id": "colour", "type": "rgb"}],
            "shader": _MARK_SHADER,
        },
    ]


def _dimensions(unit_nm: list[float]) -> dict[str, list[Any]]:
    return {axis: [nm * 1e-9, "m"] for axis, nm in zip("xyz", unit_nm, strict=True)}


def viewer_url(state: dict[str, Any], base_url: str) -> str:
    text = json.dumps(state, separators=(",", ":"))
    return f"{base_url}{VIEWER_PATH}#!{quote(text, safe=':/,')}"
