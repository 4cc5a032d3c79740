"""Acquiring calibration fields: random places, each scanned at many dwell times."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.acquire.quality import find_defect
from smartem_lib.acquire.visit import Visit
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_disk_space
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import to_8bit_scale
from smartem_lib.core.progress import log, progress
from smartem_lib.microscope.protocol import Microscope
from smartem_lib.nets.borders import Polarity
from smartem_lib.pipeline.instrument import microscope_lock, open_microscope
from smartem_lib.pipeline.job import Job
from smartem_lib.pipeline.preflight import check_inputs
from smartem_lib.pipeline.project import Project
from smartem_lib.readers.images import write_image
from smartem_lib.store.fields import field_refs
from smartem_lib.store.raw import CALIBRATION, RawStore, SectionRecord, TileRecord
from smartem_lib.store.scans import Rescan, TileScans
from smartem_lib.store.tile_file import read_tile, read_tile_record, write_tile
from smartem_lib.wafer.grid import Section

_MAX_DRIFT_PX = 12


def fields_stage(job: Job) -> dict[str, Any]:
    """Also writes each field's slowest scan as a picture, to draw labels on."""
    if job.holds_microscope:
        with microscope_lock(job.project):
            acquire_fields(job.project)
    if not RawStore(job.project.raw).section_path(CALIBRATION).exists():
        raise SmartEMError(
            f"{job.project.raw}: holds no calibration fields. Acquire or import some."
        )
    record = job.section(CALIBRATION)
    for field in field_refs(job.project.raw, record):
        picture = job.project.results / "calibration" / "fields" / f"{field.name}.png"
        write_image(picture, to_8bit_scale(field.frames()[-1][1]))
    return {"fields": record.digest}


def registered(frames: Sequence[tuple[float, np.ndarray]], name: str) -> TileScans:
    """Register scans, shortest first, to the last one."""
    reference_ns, reference = frames[-1]
    scans, whole = TileScans(reference, reference_ns), np.ones(reference.shape, bool)
    for dwell_ns, image in frames[:-1]:
        offset = measure_offset(reference, image, whole, _MAX_DRIFT_PX)
        if offset is None:
            log.warning("%s: the %g ns scan shows too little to be registered.", name, dwell_ns)
        scans.rescans.append(Rescan(image, whole, dwell_ns, offset or (0, 0)))
    return scans


def finish_fields(raw: RawStore, names: Sequence[str], pixel_nm: float) -> None:
    paths = [raw.tile_path(CALIBRATION, name) for name in names]
    polarity = Polarity().survey((read_tile(path).scan for path in paths), pixel_nm)
    tiles = list(map(read_tile_record, paths))
    raw.write_section(
        SectionRecord(
            name=CALIBRATION,
            index=0,
            pixel_nm=pixel_nm,
            bright_membranes=polarity.bright,
            tiles=tiles,
        )
    )


def acquire_fields(project: Project) -> None:
    raw, config, settings = RawStore(project.raw), project.config, project.config.calibration
    sections = _allowed_sections(project)
    names, existing = (
        [f"field_{n:03d}" for n in range(settings.fields)],
        raw.tile_names(CALIBRATION),
    )
    taken_with = {
        "dwells_ns": list(settings.dwells_ns),
        "pixel_nm": config.imaging.pixel_nm,
        "driver": config.microscope.driver,
        "seed": settings.seed,
    }
    for name in sorted(existing)[:1]:
        if (before := read_tile_record(raw.tile_path(CALIBRATION, name)).carry) != taken_with:
            raise SmartEMError(
                f"{project.raw / CALIBRATION}: its fields were taken with {before}. Restore those "
                "settings, or move the folder away to take new fields."
            )
    if todo := [number for number, name in enumerate(names) if name not in existing]:
        check_disk_space(
            project.raw,
            2 * len(todo) * len(settings.dwells_ns) * Box.of(config.imaging.tile_shape).area,
        )
        with open_microscope(project) as microscope:
            microscope.check(sections, settings.dwells_ns)
            for number in progress(todo, "calibration fields", len(todo)):
                scans, record = _scan_field(project, microscope, sections, number, names[number])
                write_tile(
                    raw.tile_path(CALIBRATION, record.name),
                    scans,
                    record.model_copy(update={"carry": taken_with}),
                )
    finish_fields(raw, names, config.imaging.pixel_nm)


def _allowed_sections(project: Project) -> list[Section]:
    sections = [section for section in check_inputs(project) if section.region != OVERVIEW]
    settings = project.config.calibration
    if unknown := set(settings.sections) - {section.name for section in sections}:
        raise SmartEMError(
            f"config.yaml: calibration.sections names '{min(unknown)}', which is no section."
        )
    if sum(settings.dwells_ns) > project.config.faults.max_dose_ns:
        raise SmartEMError(
            f"config.yaml: calibration.dwells_ns add up to {sum(settings.dwells_ns):g} ns, over "
            "faults.max_dose_ns. Use fewer, or raise the cap."
        )
    return [s for s in sections if not settings.sections or s.name in settings.sections]


def _scan_field(
    project: Project, microscope: Microscope, sections: Sequence[Section], number: int, name: str
) -> tuple[TileScans, TileRecord]:
    config = project.config
    rng = np.random.default_rng([config.calibration.seed, number])
    section = sections[int(rng.integers(len(sections)))]
    # Between two planned tiles, and so within the stage limits that were checked.
    a, b = (section.tiles[index].box.centre for index in rng.integers(section.tile_count, size=2))
    position = section.stage_position(a + rng.random() * (b - a))
    visit = Visit(microscope, config, name)
    visit.attempt(partial(microscope.begin_section, section, position))
    scans = registered([(ns, visit.scan(ns)) for ns in config.calibration.dwells_ns], name)
    ledger, defect = (
        microscope.ledger.take(),
        find_defect(scans.scan, section.pixel_nm, config.faults),
    )
    if defect:
        log.warning("%s: is %s.", name, defect)
    flags = [*ledger.flags, *filter(None, [defect])]
    box = Box.of(section.tile_shape)
    return scans, TileRecord(
        name=name,
        box=box,
        beam_seconds=ledger.beam_seconds,
        wall_seconds=ledger.wall_seconds,
        flags=flags,
    )
