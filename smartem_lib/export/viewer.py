"""The Neuroglancer link that shows a project's results."""

import json
from typing import Any
from urllib.parse import quote

import numpy as np

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.errors import SmartEMError
from smartem_lib.export.server import VIEWER_PATH
from smartem_lib.project import Project
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

_RESCAN_SHADER = """#uicontrol invlerp dwell(range=[%d, %d])
void main() { emitRGBA(vec4(1.0, 0.45, 0.0, sqrt(dwell()))); }"""
# What was not imaged is 0, and lets the overview show through.
_IMAGE_SHADER = """#uicontrol invlerp grey
void main() { emitRGBA(vec4(vec3(grey()), sign(toNormalized(getDataValue())))); }"""
_MASK_SHADER = "void main() { emitRGBA(vec4(0.0, 0.9, 1.0, toNormalized(getDataValue()))); }"
_SYNAPSE_SHADER = """void main() {
  setLineColor(vec3(1.0, 1.0, 0.0));
  setEndpointMarkerColor(vec3(1.0, 0.2, 0.2), vec3(0.2, 0.5, 1.0));
  setEndpointMarkerSize(8.0);
}"""
_NEURONS_SELECTED = 8


def viewer_state(project: Project, base_url: str) -> dict[str, Any]:
    def zarr_layer(name: str, title: str, **settings: Any) -> list[dict[str, Any]]:
        source = f"zarr3://{base_url}/volumes/{name}.ome.zarr"
        layer = {"name": title, "type": "image", "source": source, "visible": False, **settings}
        return [layer] if (project.volume(name) / "zarr.json").exists() else []

    if not zarr_layer("fused", ""):
        raise SmartEMError(
            f"{project.results}: has no volumes yet. Run `smartem run {project.root}` first."
        )
    imaging, fused = project.config.imaging, Volume(project.volume("fused"))
    dwell_range = imaging.scan_dwell_ns + 1, imaging.most_dose_ns + 2
    smooth = zarr_layer("homogenized", "homogenized (synthetic)", opacity=1)
    made_up = [
        *zarr_layer("repaired", "repaired (partly synthetic)", opacity=1),
        *zarr_layer("synthesized", "synthesized voxels", shader=_MASK_SHADER),
    ]
    thin = zarr_layer("isotropic", "isotropic (synthetic)", opacity=1)
    if project.config.restore.ensemble:
        thin += zarr_layer(
            "uncertainty", "uncertainty", shaderControls={"normalized": {"range": [0, 12]}}
        )
    layers = [
        *zarr_layer(OVERVIEW, OVERVIEW, visible=True, opacity=1),
        *zarr_layer("fused", "fused", visible=True, opacity=1, shader=_IMAGE_SHADER),
        *zarr_layer("fast", "fast", opacity=1, shader=_IMAGE_SHADER),
        *(smooth if project.config.homogenize.enabled else []),
        *(made_up if project.config.restore.inpaint else []),
        *(thin if project.config.restore.isotropic else []),
        *zarr_layer("dwell", "rescans", shader=_RESCAN_SHADER % dwell_range),
        *zarr_layer("zones", "active zones", shader=_MASK_SHADER),
        *_neuron_layers(project, base_url, fused),
    ]
    section_nm, pixel_nm = fused.voxel_nm
    y, x = fused.box().centre.tolist()
    return {
        "dimensions": _dimensions([pixel_nm, pixel_nm, section_nm]),
        "position": [x, y, fused.depth // 2 + 0.25],
        "crossSectionScale": max(fused.box().shape) / 600,
        "projectionScale": 1.4 * max(fused.box().shape),
        "showSlices": False,
        "layers": layers,
        "layout": "4panel",
    }


def _neuron_layers(project: Project, base_url: str, frame: Volume) -> list[dict[str, Any]]:
    section_nm, pixel_nm = frame.voxel_nm

    def precomputed(path: str, unit_nm: list[float]) -> list[dict[str, Any]]:
        # Precomputed positions count from the first voxel's corner, and OME-Zarr from its centre.
        shift = np.divide([pixel_nm, pixel_nm, section_nm], unit_nm) / -2
        transform = {
            "matrix": np.column_stack([np.eye(3), shift]).tolist(),
            "outputDimensions": _dimensions(unit_nm),
        }
        source = {"url": f"precomputed://{base_url}/precomputed/{path}", "transform": transform}
        return [source] if (project.results / "precomputed" / path / "info").exists() else []

    if not (project.volume("neurons") / "zarr.json").exists():
        return []
    meshes = precomputed("neurons/mesh", [1, 1, 1])
    properties = [source["url"] for source in precomputed("neurons/properties", [1, 1, 1])]
    largest = load_table(project.table("neurons")).neuron[: _NEURONS_SELECTED * len(meshes)]
    shown = {"type": "segmentation", "segments": largest.astype(str).tolist()}
    volume = f"zarr3://{base_url}/volumes/neurons.ome.zarr"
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
            for source in precomputed("neurons/skeletons", [1, 1, 1])
        ),
        *(
            {
                "name": "synapses",
                "type": "annotation",
                "source": source,
                "shader": _SYNAPSE_SHADER,
                "linkedSegmentationLayer": {"pre": "neurons", "post": "neurons"},
            }
            for source in precomputed("synapses", [pixel_nm, pixel_nm, section_nm])
        ),
    ]


def _dimensions(unit_nm: list[float]) -> dict[str, list[Any]]:
    return {axis: [nm * 1e-9, "m"] for axis, nm in zip("xyz", unit_nm, strict=True)}


def viewer_url(project: Project, base_url: str) -> str:
    state = json.dumps(viewer_state(project, base_url), separators=(",", ":"))
    return f"{base_url}{VIEWER_PATH}#!{quote(state, safe=':/,')}"
