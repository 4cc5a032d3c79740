"""Read an S-ROI list of any format, and check it."""

from pathlib import Path

from smartem_lib.config.acquisition import MAX_SECTIONS, Wafer
from smartem_lib.core.errors import SmartEMError
from smartem_lib.readers.srois.landmarks import fit_to_stage, placed_srois
from smartem_lib.readers.srois.reference import read_reference_json, read_reference_mat
from smartem_lib.readers.srois.sroi import NAME_RULE, Sroi, is_valid_name
from smartem_lib.readers.srois.table import read_sroi_table
from smartem_lib.readers.srois.wafer_maps import is_wafer_map, read_wafer_map

_MAX_STAGE_TRAVEL_M = 0.5


def read_srois(path: Path, landmarks: Path | None = None, wafer: Wafer | None = None) -> list[Sroi]:
    """`landmarks` and the settings of `wafer` place a wafer map on the stage."""
    wafer, readers = wafer or Wafer(), {".json": read_reference_json, ".mat": read_reference_mat}
    if is_wafer_map(path):
        wafer_map = read_wafer_map(path)
        fit = fit_to_stage(wafer_map, landmarks, wafer.landmark_tolerance_um)
        by_place = placed_srois(wafer_map, fit, wafer.roi)
    elif landmarks or wafer.roi:
        raise SmartEMError(
            f"{path}: is no .magc or .mass.json, so landmarks and wafer.roi do not apply to it."
        )
    else:
        by_place = readers.get(path.suffix.lower(), read_sroi_table)(path)
    if not 1 <= len(by_place) <= MAX_SECTIONS:
        raise SmartEMError(f"{path}: lists {len(by_place)} S-ROIs. Give 1 to {MAX_SECTIONS:,}.")
    seen: dict[object, str] = {}
    for place, sroi in by_place.items():
        if problem := _problem(sroi):
            raise SmartEMError(f"{path}, {place}: {problem}")
        location: object = sroi.outline_m or tuple(round(axis * 1e9) for axis in sroi.position[:2])
        for kind, key in (("name", sroi.name.casefold()), ("position", location)):
            if key in seen:
                raise SmartEMError(
                    f"{path}, {place}: S-ROI '{sroi.name}' is a duplicate, with the same {kind} "
                    f"as {seen[key]}. Correct or delete one of them."
                )
            seen[key] = place
    return list(by_place.values())


def _problem(sroi: Sroi) -> str | None:
    if not is_valid_name(sroi.name):
        return f"{sroi.name!r:.80} cannot name a section. {NAME_RULE}."
    if sroi.name.casefold() in ("total", "sum", "mean", "average"):
        return f"'{sroi.name}' looks like a summary row. Delete it, or rename the section."
    lengths = [*sroi.position[:3], *(value for corner in sroi.outline_m or () for value in corner)]
    if (furthest := max(abs(length or 0) for length in lengths)) > _MAX_STAGE_TRAVEL_M:
        return f"a position of {furthest:g} m is beyond any stage. Check the unit."
    if sroi.extent_m and min(sroi.extent_m) <= 0:
        return "width and height must be above 0."
    if not all(0 <= (share or 0) <= 1 for share in (sroi.contrast, sroi.brightness)):
        return "contrast and brightness must lie between 0 and 100 percent. Check the unit."
    return None
