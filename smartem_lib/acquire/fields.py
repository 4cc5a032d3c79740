"""Calibration fields: random places, each scanned at many dwell times."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smartem_lib.acquire.offset import measure_drift
from smartem_lib.acquire.quality import find_defect
from smartem_lib.acquire.visit import Visit
from smartem_lib.config.acquisition import Faults
from smartem_lib.config.learning import Calibration
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.microscope.protocol import Microscope
from smartem_lib.nets.borders import Polarity
from smartem_lib.store.raw import CALIBRATION, MosaicRecord, RawStore, TileRecord
from smartem_lib.store.scans import Rescan, TileScans
from smartem_lib.store.tile_file import read_tile, read_tile_record
from smartem_lib.wafer.grid import Mosaic

_MAX_DRIFT_PX = 12


def field_name(number: int) -> str:
    return f"field_{number:03d}"


def registered(frames: Sequence[tuple[float, np.ndarray]], name: str) -> TileScans:
    """Register scans, shortest first, to the last one."""
    reference_ns, reference = frames[-1]
    scans, whole = TileScans(reference, reference_ns), np.ones(reference.shape, bool)
    for dwell_ns, image in frames[:-1]:
        offset = measure_drift(reference, image, _MAX_DRIFT_PX)
        if offset is None:
            log.warning("%s: the %g ns scan shows too little to be registered.", name, dwell_ns)
        scans.rescans.append(Rescan(image, whole, dwell_ns, offset or (0, 0)))
    return scans


def finish_fields(raw: RawStore, names: Sequence[str], pixel_nm: float) -> None:
    paths = [raw.tile_path(CALIBRATION, name) for name in names]
    polarity = Polarity().survey((read_tile(path).scan for path in paths), pixel_nm)
    tiles = list(map(read_tile_record, paths))
    raw.write_mosaic(
        MosaicRecord(
            name=CALIBRATION,
            index=0,
            pixel_nm=pixel_nm,
            bright_membranes=polarity.bright,
            tiles=tiles,
        )
    )


def scan_field(
    microscope: Microscope,
    mosaics: Sequence[Mosaic],
    number: int,
    settings: Calibration,
    faults: Faults,
) -> tuple[TileScans, TileRecord]:
    name = field_name(number)
    rng = np.random.default_rng([settings.seed, number])
    mosaic = mosaics[int(rng.integers(len(mosaics)))]
    # Between two planned tiles, and so within the stage limits that were checked.
    a, b = (mosaic.tiles[index].box.centre for index in rng.integers(mosaic.tile_count, size=2))
    position = mosaic.stage_position(a + rng.random() * (b - a))
    visit = Visit(microscope, mosaic.imaging, faults, name)
    visit.attempt(partial(microscope.begin_mosaic, mosaic, position))
    scans = registered([(ns, visit.scan(ns)) for ns in settings.dwells_ns], name)
    ledger = microscope.ledger.take()
    defect = find_defect(scans.scan, mosaic.pixel_nm, faults)
    if defect:
        log.warning("%s: is %s.", name, defect)
    flags = [*ledger.flags, *filter(None, [defect])]
    box = Box.of(mosaic.tile_shape)
    return scans, TileRecord(
        name=name,
        box=box,
        beam_seconds=ledger.beam_seconds,
        wall_seconds=ledger.wall_seconds,
        flags=flags,
    )
