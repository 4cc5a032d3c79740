"""The Neuroglancer link that shows a project's results."""

import json
from typing import Any
from urllib.parse import quote

from smartem_lib.errors import SmartEMError
from smartem_lib.export.server import VIEWER_PATH
from smartem_lib.project import Project
from smartem_lib.store.volume import Volume

_RESCAN_SHADER = """#uicontrol invlerp dwell(range=[%d, %d])
void main() { emitRGBA(vec4(1.0, 0.45, 0.0, sqrt(dwell()))); }"""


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
    layers = [
        *zarr_layer("fused", "fused", visible=True, opacity=1),
        *zarr_layer("fast", "fast", opacity=1),
        *(smooth if project.config.homogenize.enabled else []),
        *zarr_layer("dwell", "rescans", shader=_RESCAN_SHADER % dwell_range),
        *zarr_layer(
            "neurons",
            "neurons",
            type="segmentation",
            visible=True,
            selectedAlpha=0.25,
            notSelectedAlpha=0.15,
        ),
    ]
    section_nm, pixel_nm = fused.voxel_nm
    y, x = fused.box().centre.tolist()
    return {
        "dimensions": {
            "x": [pixel_nm * 1e-9, "m"],
            "y": [pixel_nm * 1e-9, "m"],
            "z": [section_nm * 1e-9, "m"],
        },
        "position": [x, y, fused.depth // 2 + 0.25],
        "crossSectionScale": max(fused.box().shape) / 600,
        "projectionScale": 1.4 * max(fused.box().shape),
        "showSlices": False,
        "layers": layers,
        "layout": "4panel",
    }


def viewer_url(project: Project, base_url: str) -> str:
    state = json.dumps(viewer_state(project, base_url), separators=(",", ":"))
    return f"{base_url}{VIEWER_PATH}#!{quote(state, safe=':/,')}"
