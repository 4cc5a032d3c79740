"""Everything that can be checked before the beam moves, and without loading heavy libraries."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from smartem_lib.config import Config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.nets.model_file import is_checkpoint, read_card
from smartem_lib.pipeline.project import Project
from smartem_lib.readers.images import list_pages, list_paired_pages
from smartem_lib.store.raw import AcquisitionRecord, RawStore, SectionEntry
from smartem_lib.wafer.grid import Section
from smartem_lib.wafer.mosaics import plan_sections


def check_inputs(project: Project) -> list[Section]:
    """Return the planned sections; none for a project without a microscope."""
    config = project.config
    for name, (path, role) in project.models().items():
        if name.startswith("count_") and not path.is_file():
            raise SmartEMError(
                f"{path}: is missing, and imaging.cascade.counts needs this classifier. Train it "
                "with `smartem train-cascade --counts ...`, or correct the counts or the folder."
            )
        read_card(path, role)
        if is_checkpoint(path):
            from smartem_lib.nets.reference import load_checkpoint

            load_checkpoint(path, role)
    if config.microscope.driver == "none":
        return []
    sections = plan_sections(project)
    if config.microscope.driver == "simulator" and config.simulator.specimen:
        _check_specimen(project, project.path(config.simulator.specimen), sections[-1].index + 1)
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
    fixed["multiresolution"] = {"overview_pixel_nm", "overview_dwell_ns", "overview_tile_px"}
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
        SectionEntry(
            name=s.name,
            tiles=s.tile_count,
            pixels=s.pixels,
            geometry=_geometry_digest(s),
            region=s.region,
            z=s.index if s.region else None,
        )
        for s in sections
    ]
    overview_nm = sections[-1].pixel_nm if sections and sections[-1].region else None
    return AcquisitionRecord(settings=settings, sections=entries, overview_nm=overview_nm)


def _geometry_digest(section: Section) -> str:
    corners_nm = [
        [round(axis * 1e9) for axis in section.stage_position(corner)[:2]]
        for corner in section.box.lattice(2, 2).reshape(-1, 2)
    ]
    own_dwell = [section.imaging.effective_dwell_ns] if section.region else []
    return value_digest(
        [section.index, corners_nm, section.step_px, section.tile_count, *own_dwell]
    )[:16]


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
