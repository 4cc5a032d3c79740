"""One place after each stage. It is stored, so that the report outlasts a cleaning."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.volume import Volume

_CROP_PX = 512


def write_stage_views(path: Path, volumes: Iterable[Volume], planes: Sequence[int]) -> None:
    """From the middle of what was imaged, in the middlemost sound plane that shows anything."""
    by_name = {volume.name.replace("levelled", "fused"): volume for volume in volumes}
    frame = by_name["fused"]
    outward = sorted(planes, key=lambda z: abs(z - planes[len(planes) // 2]))
    outward.sort(key=lambda z: bool(by_name["spoiled"].filled_blocks([z])))
    z = next(z for z in outward if frame.filled_blocks([z], frame.levels - 1))
    imaged = np.argwhere(frame.read(z, level=frame.levels - 1))
    middle = imaged[np.linalg.norm(imaged - imaged.mean(axis=0), axis=1).argmin()]
    corner = (middle << frame.levels - 1) - _CROP_PX // 2
    box = Box.of((_CROP_PX,) * 2, *corner.tolist()).intersect(frame.box())
    save_arrays(path, z=z, **{name: by_name[name].read(z, box) for name in sorted(by_name)})


def read_stage_views(path: Path) -> tuple[int, dict[str, np.ndarray]]:
    """The plane, and the pictures by their titles."""
    from smartem_lib.report.pictures import tinted  # The job that only stores them draws nothing.

    crops = load_arrays(path)
    fused, dwell = crops["fused"], crops["dwell"]
    first_ns, views = dwell[dwell > 0].min(), {"Image": fused}
    if dwell.max() > first_ns:
        extra = np.sqrt(1 - first_ns / np.maximum(dwell, first_ns))[..., None] * 0.6
        rescanned = crops.get("fast", fused)[..., None] / 255 * (1 - extra) + extra * [1, 0.45, 0]
        views = {"First scan": crops["fast"]} if "fast" in crops else {}
        views |= {"Rescanned (orange)": rescanned, "Fused": fused}
    views |= {"Borders": 255 - crops["borders"], "Supervoxels": tinted(fused, crops["supervoxels"])}
    if "homogenized" in crops:
        views["Homogenized (synthetic)"] = crops["homogenized"]
    return int(crops["z"]), views
