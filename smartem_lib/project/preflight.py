"""Everything that can be checked before the beam moves, and without loading heavy libraries."""

import os
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from smartem_lib.acquire.policies import policy_builder
from smartem_lib.config.model import Config
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.core.progress import log, note
from smartem_lib.core.text import quoted
from smartem_lib.nets.model_file import is_checkpoint, read_card
from smartem_lib.project.folder import Project
from smartem_lib.project.instrument import driver_builder
from smartem_lib.readers.images import list_pages, list_paired_pages
from smartem_lib.readers.srois.landmarks import fit_to_stage
from smartem_lib.readers.srois.wafer_maps import is_wafer_map, read_wafer_map
from smartem_lib.store.raw import AcquisitionRecord, MosaicEntry, RawStore
from smartem_lib.wafer.grid import Mosaic
from smartem_lib.wafer.slips import find_slips

_MAX_LISTED = 5
_GROWN = ("imaging", "simulator")


def check_inputs(project: Project) -> list[Mosaic]:
    """Return the planned mosaics; none for a project without a microscope."""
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
    if not (mosaics := project.mosaics()):
        return []
    if config.microscope.driver == "simulator" and config.simulator.specimen:
        _check_specimen(project, project.path(config.simulator.specimen), mosaics[-1].index + 1)
    _refuse_changes(project, describe_acquisition(project, mosaics))
    return mosaics


def check_plugins(project: Project) -> None:
    """Only imaging needs them, so a machine that analyses may lack them."""
    driver_builder(project)
    policy_builder(project.config.imaging, project.root)


def warn_of_slips(project: Project, mosaics: Sequence[Mosaic]) -> None:
    wafer = project.config.wafer
    if wafer.sroi and is_wafer_map(path := project.path(wafer.sroi)):
        wafer_map, landmarks = read_wafer_map(path), project.optional_path(wafer.landmarks)
        note("%s", fit_to_stage(wafer_map, landmarks, wafer.landmark_tolerance_um).describe())
        wafer_map.warn_of_doubts(wafer.roi)
    if wafer.sroi:
        whole = [mosaic for mosaic in mosaics if mosaic.region in (None, OVERVIEW)]
        for slip in find_slips(whole[:1] if wafer.block_face else whole):
            log.warning("%s: %s", wafer.sroi, slip)


def warn_of_absent_tiles(project: Project, absent: Sequence[Path]) -> None:
    if not absent:
        return
    by_mosaic = groupby((path.relative_to(project.root) for path in absent), lambda p: p.parent)
    lines = []
    for _, group in by_mosaic:
        first, *others = (path.as_posix() for path in group)
        more = f" and {len(others) - 3:,} more" if len(others) > 3 else ""
        lines.append(", ".join([first, *others[:3]]) + more)
    if len(lines) > _MAX_LISTED:
        lines[_MAX_LISTED:] = ["and others, which `smartem verify DIR` lists"]
    log.warning(
        "%s tile(s) were imaged, but their files are missing:\n  %s\nThey are not imaged again, "
        "and the analysis leaves their sections out. Each has this remedy. %s",
        f"{len(absent):,}",
        "\n  ".join(lines),
        project.raw_store.remedy(absent[0]),
    )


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


def describe_acquisition(project: Project, mosaics: list[Mosaic]) -> AcquisitionRecord:
    settings = _fixed_settings(project.config)
    if specimen := settings.get("simulator", {}).get("specimen"):
        # By content, so that a specimen may move.
        first = list_pages(project.path(specimen))[0]
        digest = file_digest(first.path) if first.path.is_file() else value_digest(first.shape())
        settings["simulator"]["specimen"] = f"sha256:{digest[:16]}"
    entries = [
        MosaicEntry(
            name=s.name,
            tiles=s.tile_count,
            pixels=s.pixels,
            geometry=s.geometry,
            region=s.region,
            z=s.index if s.region else None,
        )
        for s in mosaics
    ]
    overview_nm = mosaics[-1].pixel_nm if mosaics and mosaics[-1].region else None
    return AcquisitionRecord(settings=settings, sections=entries, overview_nm=overview_nm)


def _refuse_changes(project: Project, planned: AcquisitionRecord) -> None:
    raw = RawStore(project.raw)
    recorded = raw.read_acquisition()
    if not recorded:
        return
    changes = list(_changed_settings(recorded.settings, planned.settings))
    geometry = {entry.name: entry.geometry for entry in planned.sections}
    if not changes:
        changes = [
            f"section {entry.name}: its S-ROI, grid, overlap or place in the list"
            for entry in recorded.sections
            if geometry.get(entry.name) != entry.geometry and raw.committed_tiles(entry.name)
        ]
    if changes and any(raw.committed_tiles(entry.name) for entry in recorded.sections):
        raise SmartEMError(
            f"{project.raw} holds scans that were taken with other settings:\n  "
            + "\n  ".join(changes[:10])
            + "\nScans are never overwritten. Restore these settings to go on, or use the new "
            "ones in a new project (`smartem init`)."
        )


def _changed_settings(recorded: dict[str, Any], planned: dict[str, Any]) -> Iterator[str]:
    for group, values in recorded.items():
        # A key that is newer than the record had its default then.
        defaults = getattr(Config(), group).model_dump(mode="json") if group in _GROWN else {}
        for key, before in (defaults | values).items():
            if isinstance(before, dict):
                before = defaults.get(key, {}) | before
            if key in planned.get(group, {}) and planned[group][key] != before:
                yield f"{group}.{key} was {before}, and is now {planned[group][key]}"


def check_writable(project: Project) -> None:
    """The folders at the top of results/ stand for all below them."""
    results = project.results
    if results.exists() and not results.is_dir():
        raise SmartEMError(f"{results}: is a file, but the results need a folder there. Move it.")
    folders = [results, *results.glob("*/"), *results.glob("*/*/")]
    for folder in folders if results.exists() else [project.root]:
        if not os.access(folder, os.W_OK):
            raise SmartEMError(
                f"{folder}: is read-only. Make it writable with `chmod -R u+w {quoted(folder)}`, "
                "or work on a copy of the project."
            )
