"""Examining the microscope and its driver, on tissue that can be spared."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.acquire.conformance import conformance_checks
from smartem_lib.acquire.doctor import Doctor, Findings
from smartem_lib.acquire.policy import Policy, Scanned, study
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.stripes import parted_from_stripes
from smartem_lib.microscope.protocol import Check
from smartem_lib.nets.borders import with_dark_membranes
from smartem_lib.nets.model import load_model
from smartem_lib.planning.fit import judge_fit
from smartem_lib.project.folder import Project
from smartem_lib.project.instrument import (
    deciding_policy,
    freedom_of,
    is_hardware,
    microscope_lock,
    open_microscope,
)
from smartem_lib.project.preflight import check_inputs
from smartem_lib.project.settings_file import write_settings
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.store.tiles import Mosaics
from smartem_lib.wafer.grid import Mosaic, lay_out

_PATTERN_PRICES = ("crop_ns_per_px", "stream_ns_per_point")
# What is tried where no dwell has been chosen yet. Every driver has these dwells.
_TRIAL_SCHEDULE = {"scan_dwell_ns": 250, "rescan_dwell_ns": 750, "rescan_rate": 0.1, "rounds": 3}


def examine_microscope(project: Project, at_mm: Sequence[float] | None) -> Findings:
    config, mosaic = project.config, _spare_mosaic(project, at_mm)
    # Its timings have to be those of a whole bitmap, whatever was confirmed before.
    overheads = config.microscope.overheads.changed(**dict.fromkeys(_PATTERN_PRICES))
    unconfirmed = replace(
        project, config=config.changed(microscope=config.microscope.changed(overheads=overheads))
    )
    with microscope_lock(project), open_microscope(unconfirmed) as microscope:
        doctor = Doctor(
            microscope, mosaic, config.faults, config.stitch.search, freedom_of(project)
        )
        found = replace(doctor.examine(), driver=config.microscope.driver)
    if doctor.short_and_long:
        scans = [scan.astype(np.float32) for scan in doctor.short_and_long]
        long, short = with_dark_membranes(scans[::-1], mosaic.pixel_nm, config.membranes)
        found.models = _verdict(project, short, long, mosaic.pixel_nm)
        found.overheads |= _decision_waits(
            short, mosaic.imaging, deciding_policy(project, mosaic.imaging)
        )
    return found


def _verdict(
    project: Project, short: np.ndarray | None, long: np.ndarray, pixel_nm: float
) -> dict[str, Any]:
    model = load_model(*project.models()["borders"])
    fit = judge_fit(Segmenter(model, pixel_nm, project.config.watershed), short, long)
    return fit._asdict() | {"suits": fit.suits, "advice": fit.advice}


def examine_tiles(project: Project) -> Findings:
    """Without a microscope: the middle tile of the middle section that raw/ holds."""
    raw, recorded = project.raw_store, project.raw_store.read_acquisition()
    entries = recorded.sections if recorded else []
    if not (names := [e.name for e in entries if raw.is_finished(e) and e.region != OVERVIEW]):
        raise SmartEMError(f"{project.raw}: holds no whole section, so there is nothing to check.")
    tiles = Mosaics(project.raw, {names[len(names) // 2]: 0}, project.config.membranes).tiles()
    tile = tiles[len(tiles) // 2]
    waves = parted_from_stripes(tile.scans().scan)[1]
    verdict = _verdict(project, None, tile.fused().image, tile.pixel_nm)
    return Findings(models=verdict, stripe_spacing_px=waves[0].spacing_px if waves else None)


def keep_overheads(project: Project, found: Findings) -> Path | None:
    """A real instrument's go into the config. A simulator's came from there."""
    if not (found.overheads and is_hardware(project)):
        return None
    stated = project.config.microscope.overheads.model_dump(
        exclude_defaults=True, exclude=set(_PATTERN_PRICES)
    )
    return write_settings(project.root, {"microscope": {"overheads": stated | found.overheads}})


def _decision_waits(scan: np.ndarray, imaging: Imaging, policy: Policy) -> dict[str, float]:
    """On this computer. The tile stands in for its own section before, which costs the same."""
    before = Scanned(scan, np.full_like(scan, imaging.scan_dwell_ns), imaging.pixel_nm)
    study(policy, before)
    scanned, waits = replace(before, previous=before, scratch={}), {}
    area_um2 = scan.size * (imaging.pixel_nm * 1e-3) ** 2
    for turn, name in enumerate(("first", "later")[: len(imaging.round_dwells_ns)]):
        started = time.perf_counter()
        policy.next_rescan(replace(scanned, rescans=turn))
        waits[f"{name}_decision_ms_per_um2"] = round(
            (time.perf_counter() - started) * 1e3 / area_um2, 1
        )
    return waits


def check_driver(folder: str | Path, at_mm: Sequence[float] | None = None) -> list[Check]:
    """Test the driver that a project's config names against the `Microscope` protocol.

    It scans two fields several times. For a real instrument, `at_mm` is the raw stage (x, y), in
    millimetres, of tissue that can be spared. Each result has `name`, `passed` and `detail`.

    >>> [check.name for check in check_driver(folder / "project") if not check.passed]
    []
    """
    project = Project.open(Path(folder))
    mosaic = _spare_mosaic(project, at_mm)
    with microscope_lock(project), open_microscope(project) as microscope:
        return list(conformance_checks(microscope, mosaic))


def _spare_mosaic(project: Project, at_mm: Sequence[float] | None) -> Mosaic:
    """It takes its height, tilt, rotation and stored settings from the first S-ROI."""
    config, mosaics = project.config, check_inputs(project)
    if not mosaics:
        raise SmartEMError("microscope.driver is `none`, so there is nothing to check.")
    if is_hardware(project) and not at_mm:
        raise SmartEMError(
            "The check scans one field several times. Give the raw stage position of tissue that "
            "you can spare: --at-mm X Y."
        )
    sroi = replace(mosaics[0].sroi, grid=(2, 2), extent_m=None, outline_m=None, is_first_tile=True)
    if at_mm:
        position = sroi.position._replace(x_m=at_mm[0] * 1e-3, y_m=at_mm[1] * 1e-3)
        sroi = replace(sroi, position=position)
    imaging = (
        config.imaging.changed(**_TRIAL_SCHEDULE) if config.imaging.is_auto else config.imaging
    )
    return lay_out(0, sroi, config.wafer, imaging)
