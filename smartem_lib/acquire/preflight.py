"""Everything that can be checked before the beam moves, and without loading heavy libraries."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from smartem_lib.config import Config
from smartem_lib.errors import SmartEMError
from smartem_lib.files import file_digest, value_digest
from smartem_lib.images import list_pages, list_paired_pages
from smartem_lib.nets.model_file import is_checkpoint, read_card
from smartem_lib.progress import data_size
from smartem_lib.project import Project
from smartem_lib.store.raw import AcquisitionRecord, RawStore, SectionEntry
from smartem_lib.wafer.grid import Section, plan_sections

_SPARE_BYTES = 200_000_000


def check_inputs(project: Project) -> list[Section]:
    """Return the planned sections; none for a project without a microscope."""
    config = project.config
    for path, role in project.models().values():
        read_card(path, role)
        if is_checkpoint(path):
            from smartem_lib.nets.reference import load_checkpoint

            load_checkpoint(path, role)
    if config.microscope.driver == "none":
        return []
    sections = plan_sections(project)
    if config.microscope.driver == "simulator" and config.simulator.specimen:
        _check_specimen(project, project.path(config.simulator.specimen), len(sections))
    _refuse_changes(project, describe_acquisition(project, sections))
    return sections


def _check_specimen(project: Project, specimen: Path, needed: int) -> None:
    pages = list_pages(specimen)
    if needed > len(pages):
        raise SmartEMError(
            f"{specimen}: has {len(pages)} sections, but the plan has {needed}. "
            f"Set wafer.sections to {len(pages)} or fewer."
        )
    for page in pages:
        page.shape()
    if labels := project.optional_path(project.config.simulator.labels):
        list_paired_pages(specimen, labels)


def _fixed_settings(config: Config) -> dict[str, Any]:
    fixed: dict[str, Any] = {"imaging": True, "microscope": {"driver"}}
    if config.microscope.driver == "simulator":
        fixed |= {"simulator": True, "wafer": {"section_nm"}}
    return config.model_dump(mode="json", include=fixed, exclude={"simulator": {"labels"}})


def describe_acquisition(project: Project, sections: list[Section]) -> AcquisitionRecord:
    settings = _fixed_settings(project.config)
    if specimen := settings.get("simulator", {}).get("specimen"):
        # By content, so that a specimen may move.
        first = list_pages(project.path(specimen))[0].path
        settings["simulator"]["specimen"] = f"sha256:{file_digest(first)[:16]}"
    entries = [
        SectionEntry(name=s.name, tiles=s.tile_count, pixels=s.pixels, geometry=_geometry_digest(s))
        for s in sections
    ]
    return AcquisitionRecord(settings=settings, sections=entries)


def _geometry_digest(section: Section) -> str:
    corners_nm = [
        [round(axis * 1e9) for axis in section.stage_position(corner)[:2]]
        for corner in section.box.lattice(2, 2).reshape(-1, 2)
    ]
    return value_digest([section.index, corners_nm, section.step_px, section.tile_count])[:16]


def _refuse_changes(project: Project, planned: AcquisitionRecord) -> None:
    raw = RawStore(project.raw)
    recorded = raw.read_acquisition()
    started = [
        entry for entry in (recorded.sections if recorded else []) if raw.tile_names(entry.name)
    ]
    if not recorded or not started:
        return
    changes = list(_changed_settings(recorded.settings, planned.settings))
    geometry = {entry.name: entry.geometry for entry in planned.sections}
    if not changes:
        changes = [
            f"section {entry.name}: its S-ROI, grid, overlap or place in the list"
            for entry in started
            if geometry.get(entry.name) != entry.geometry
        ]
    if changes:
        raise SmartEMError(
            f"{project.raw} holds scans that were taken with other settings:\n  "
            + "\n  ".join(changes[:10])
            + "\nScans are never overwritten. Restore these settings to go on, or use the new "
            "ones in a new project (`smartem init`)."
        )


def _changed_settings(recorded: dict[str, Any], planned: dict[str, Any]) -> Iterator[str]:
    for group, values in recorded.items():
        for key, before in values.items():
            if key in planned.get(group, {}) and planned[group][key] != before:
                yield f"{group}.{key} was {before}, and is now {planned[group][key]}"


def check_disk_space(folder: Path, needed_bytes: float) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free_bytes = shutil.disk_usage(existing).free
    if needed_bytes + _SPARE_BYTES > free_bytes:
        raise SmartEMError(
            f"{folder}: needs {data_size(needed_bytes + _SPARE_BYTES)}, but only "
            f"{data_size(free_bytes)} is free. Free some space, or use a larger disk."
        )
