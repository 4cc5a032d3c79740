"""The microscope job: image every tile that has never been committed to raw/."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from smartem_lib.acquire.booking import Booking
from smartem_lib.acquire.tile import Carry, Rounds, TileBefore, rescanned_share, studying
from smartem_lib.acquire.visit import Visit, retrying
from smartem_lib.config.acquisition import Faults
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_disk_space
from smartem_lib.core.progress import log, progress
from smartem_lib.microscope.protocol import Microscope, MicroscopeFault
from smartem_lib.nets.borders import Polarity
from smartem_lib.operate.choosing import Confirm, follower_for, measuring_dwells_ns
from smartem_lib.planning.following import Follower
from smartem_lib.project.folder import Project
from smartem_lib.project.instrument import (
    deciding_policy,
    deciding_threads,
    is_hardware,
    microscope_lock,
    open_microscope,
)
from smartem_lib.project.preflight import check_inputs, describe_acquisition
from smartem_lib.store.raw import MosaicEntry, MosaicRecord, RawStore, TileRecord
from smartem_lib.store.scans import TileScans
from smartem_lib.store.tile_file import read_tile, read_tile_record, write_tile
from smartem_lib.wafer.clock import planned_rounds
from smartem_lib.wafer.estimate import raw_bytes_per_px
from smartem_lib.wafer.grid import Mosaic

_CARRY = TypeAdapter(Carry)


def acquire(
    project: Project,
    through_z: int | None = None,
    retake: Sequence[tuple[str, str]] = (),
    booking: Booking | None = None,
    confirm: Confirm = lambda: False,
) -> int:
    """Image what is missing, in the planned order, and return the number of tiles imaged.

    With `retake`, those (mosaic, tile) pairs are set aside first and only their mosaics are
    visited. `confirm` is asked if the measured microscope makes the wafer take much longer.
    """
    raw, config, booking = project.raw_store, project.config, booking or Booking()
    with microscope_lock(project):
        plan = check_inputs(project)
        description = describe_acquisition(project, plan)
        retaken = {mosaic for mosaic, _ in retake}
        todo = [
            mosaic
            for mosaic, entry in zip(plan, description.sections, strict=True)
            if (mosaic.name in retaken if retake else _has_work_left(raw, entry))
        ]
        if not todo or (through_z is not None and todo[0].index > through_z):
            return 0
        if config.wafer.block_face and is_hardware(project):
            _require_newest_slice(todo, plan[-1].index)
        missing_bytes = (
            m.pixels
            * (1 - len(raw.tile_names(m.name)) / m.tile_count)
            * raw_bytes_per_px(m.imaging, config.microscope.overheads)
            for m in todo
        )
        check_disk_space(project.raw, sum(missing_bytes))
        schedules = {mosaic.region: mosaic.imaging for mosaic in todo}
        for imaging in schedules.values():
            deciding_policy(project, imaging)  # A model that does not load stops the run now.
        dwells_ns = {
            ns for m in todo for ns in (m.imaging.scan_dwell_ns, *m.imaging.round_dwells_ns)
        }
        if is_measured := any(mosaic.imaging.is_auto for mosaic in todo):
            dwells_ns |= set(measuring_dwells_ns(project))
        retakes = len(retake) + sum(len(raw.replaced_tiles(mosaic.name)) for mosaic in plan)
        with open_microscope(project, retakes) as microscope, _Writer(raw, config.faults) as writer:
            check = partial(microscope.check, todo, sorted(dwells_ns))
            retrying(check, config.faults, MicroscopeFault, microscope.recover)
            raw.write_acquisition(description)
            follower = follower_for(project, plan, microscope, confirm) if is_measured else None
            for mosaic_name, tile_name in retake:
                raw.set_aside(mosaic_name, tile_name)
            return sum(
                _acquire_mosaic(project, plan, mosaic, microscope, writer, booking, follower)
                for mosaic in todo
                if (through_z is None or mosaic.index <= through_z) and not booking.is_over
            )


def _has_work_left(raw: RawStore, entry: MosaicEntry) -> bool:
    """Tiles that were never imaged, or only the mosaic's record."""
    if raw.is_finished(entry):
        return False
    return len(raw.committed_tiles(entry.name)) < entry.tiles or not raw.absent_tiles(entry)


def _require_newest_slice(todo: Sequence[Mosaic], newest: int) -> None:
    if todo[0].index != newest:
        raise SmartEMError(
            f"{todo[0].name}: is not the newest slice, and the driver cannot cut or go back. Image "
            "one slice at a time: cut, raise wafer.sections by one, and run again."
        )


class _Writer:
    """Commits one tile in the background while the microscope goes on to the next."""

    def __init__(self, raw: RawStore, faults: Faults) -> None:
        self._raw, self._faults = raw, faults
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None

    def submit(self, mosaic: str, scans: TileScans, record: TileRecord, **notes: Any) -> None:
        """`notes` go into the journal."""
        self.wait()
        self._pending = self._thread.submit(self._commit, mosaic, scans, record, notes)

    def _commit(
        self, mosaic: str, scans: TileScans, record: TileRecord, notes: dict[str, Any]
    ) -> None:
        path = self._raw.tile_path(mosaic, record.name)
        retrying(partial(write_tile, path, scans, record), self._faults, SmartEMError)
        self._raw.note(section=mosaic, tile=record.name, flags=record.flags, **notes)

    def wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def __enter__(self) -> "_Writer":
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        self.wait()


def _acquire_mosaic(
    project: Project,
    plan: Sequence[Mosaic],
    mosaic: Mosaic,
    microscope: Microscope,
    writer: _Writer,
    booking: Booking,
    follower: Follower | None,
) -> int:
    raw, label = project.raw_store, f"acquire {mosaic.name}"
    for leftover in (project.raw / mosaic.name).glob(".*.partial*"):
        leftover.unlink()
    raw.note_unjournalled(mosaic.name)
    committed, present = raw.committed_tiles(mosaic.name), raw.tile_names(mosaic.name)
    earlier, follower = plan[: plan.index(mosaic)], follower if mosaic.imaging.is_auto else None
    drift = _last_drift(raw, earlier) if follower else 1.0
    carry = Carry(_known_polarity(project, mosaic, earlier))
    before = [m.name for m in earlier if (m.index + 1, m.region) == (mosaic.index, mosaic.region)]
    imaging, policy = mosaic.imaging, deciding_policy(project, mosaic.imaging)
    imaged, has_begun, threads = 0, False, deciding_threads(project)
    for number, tile in enumerate(progress(mosaic.tiles, label, mosaic.tile_count)):
        if tile.name in present:
            record = read_tile_record(raw.tile_path(mosaic.name, tile.name))
            carry, drift = _CARRY.validate_python(record.carry), record.drift or drift
        if tile.name in committed:
            continue
        if not booking.has_time_for_a_tile():
            break
        if (wanted := follower.imaging(drift) if follower else mosaic.imaging) != imaging:
            imaging, policy = wanted, deciding_policy(project, wanted)
        visit = Visit(microscope, imaging, project.config.faults, f"{mosaic.name}/{tile.name}")
        notes, path_before = {}, raw.tile_path(before[0], tile.name) if before else None
        with studying(partial(_tile_before, path_before), policy, imaging, carry) as studied:
            if has_begun:
                visit.attempt(partial(microscope.move_to, tile.position))
            else:
                visit.attempt(partial(microscope.begin_mosaic, mosaic, tile.position))
                has_begun, notes["instrument"] = True, visit.attempt(microscope.describe)
            rounds = Rounds(policy, imaging, carry, mosaic.tile_count - number, threads)
            scans = visit.image(rounds, studied)
        share, rescans, followed = rescanned_share(scans), len(scans.rescans), dict[str, Any]()
        if follower:
            followed = {"drift": drift}
            # More dwell does not mend a tile that is flagged, and that says nothing of the next.
            if not visit.flags:
                noise, further_ns, drift = follower.judge(scans.scan, drift)
                followed = {"noise": round(noise, 4), "drift": drift}
                if further_ns:
                    visit.add_scan(scans, further_ns)
        ledger = microscope.ledger.take()
        # A simulation takes the modelled wait, so that its files stay repeatable.
        planned = planned_rounds(imaging, project.config.microscope.overheads)
        modelled_s = sum(each.wait_s for each in planned[:rescans])
        record = TileRecord(
            name=tile.name,
            box=tile.box,
            beam_seconds=ledger.beam_seconds,
            wall_seconds=ledger.wall_seconds
            + (visit.idle_seconds if is_hardware(project) else modelled_s),
            rescanned_share=share,
            **followed,
            flags=ledger.flags + visit.flags,
            carry=asdict(carry),
        )
        writer.submit(mosaic.name, scans, record, idle_seconds=visit.idle_seconds, **notes)
        booking.note_tile(record.wall_seconds or 0)
        imaged += 1
    writer.wait()
    if committed == present and not booking.is_over:
        _finish(raw, mosaic, carry.polarity.bright)
    log.info("%s: %d tiles imaged", label, imaged)
    return imaged


def _last_drift(raw: RawStore, earlier: Sequence[Mosaic]) -> float:
    finished = (own.name for own in reversed(earlier) if raw.mosaic_path(own.name).exists())
    return next(
        (drift for name in finished if (drift := raw.read_mosaic(name).tiles[-1].drift)), 1.0
    )


def _tile_before(path: Path | None) -> TileBefore | None:
    """Imaging goes on without one that has left raw/, or is damaged."""
    if not path or not path.exists():
        return None
    try:
        fusion = read_tile(path).fuse()
        return TileBefore(fusion.image, fusion.dwell_ns, read_tile_record(path).carry["memory"])
    except SmartEMError as error:
        log.warning("%s", error)
        return None


def _known_polarity(project: Project, mosaic: Mosaic, earlier: Sequence[Mosaic]) -> Polarity:
    """An overview is too coarse to tell, so it follows the last region before it."""
    raw = project.raw_store
    for other in reversed(earlier) if mosaic.region == OVERVIEW else ():
        if other.region != OVERVIEW and raw.mosaic_path(other.name).exists():
            return Polarity.given(
                "bright" if raw.read_mosaic(other.name).bright_membranes else "dark"
            )
    return Polarity.given(project.config.membranes)


def _finish(raw: RawStore, mosaic: Mosaic, bright_membranes: bool) -> None:
    raw.write_mosaic(
        MosaicRecord(
            name=mosaic.name,
            index=mosaic.index,
            pixel_nm=mosaic.pixel_nm,
            region=mosaic.region,
            corner_nm=mosaic.corner_nm,
            instrument=raw.last_instrument(mosaic.name),
            bright_membranes=bright_membranes,
            tiles=[read_tile_record(raw.tile_path(mosaic.name, t.name)) for t in mosaic.tiles],
        )
    )
