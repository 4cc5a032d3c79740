"""The microscope job: image every tile that raw/ does not hold yet."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import partial

from pydantic import TypeAdapter

from smartem_lib.acquire.policies import build_policy
from smartem_lib.acquire.policy import Policy
from smartem_lib.acquire.tile import Carry, rescanned_share
from smartem_lib.acquire.visit import Visit, retrying
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_disk_space
from smartem_lib.core.progress import log, progress
from smartem_lib.microscope.protocol import Microscope
from smartem_lib.nets.borders import Polarity
from smartem_lib.pipeline.instrument import microscope_lock, open_microscope
from smartem_lib.pipeline.preflight import check_inputs, describe_acquisition
from smartem_lib.pipeline.project import Project
from smartem_lib.store.raw import RawStore, SectionRecord, TileRecord
from smartem_lib.store.scans import TileScans
from smartem_lib.store.tile_file import read_tile_record, write_tile
from smartem_lib.wafer.estimate import raw_bytes_per_px
from smartem_lib.wafer.grid import Section

_CARRY = TypeAdapter(Carry)


def acquire(
    project: Project, through_index: int | None = None, retake: Sequence[tuple[str, str]] = ()
) -> int:
    """Image what is missing, in the planned order, and return the number of tiles imaged.

    With `retake`, those (section, tile) pairs are set aside first and only their sections are
    visited.
    """
    raw, config = RawStore(project.raw), project.config
    with microscope_lock(project):
        plan = check_inputs(project)
        description = describe_acquisition(project, plan)
        retaken = {section for section, _ in retake}
        todo = [
            section
            for section, entry in zip(plan, description.sections, strict=True)
            if (section.name in retaken if retake else not raw.is_finished(entry))
        ]
        if not todo or (through_index is not None and todo[0].index > through_index):
            return 0
        if config.wafer.block_face and config.microscope.driver == "autoscript":
            _require_newest_slice(todo, plan[-1].index)
        missing_bytes = (
            s.pixels
            * (1 - len(raw.tile_names(s.name)) / s.tile_count)
            * raw_bytes_per_px(s.imaging)
            for s in todo
        )
        check_disk_space(project.raw, sum(missing_bytes))
        policies = {
            imaging: build_policy(_imaged_as(project, imaging))
            for imaging in {s.imaging for s in todo}
        }
        visit = len(retake) + sum(len(raw.replaced_tiles(section.name)) for section in plan)
        with open_microscope(project, visit) as microscope, _Writer(project) as writer:
            dwells_ns = [ns for i in policies for ns in (i.scan_dwell_ns, *i.round_dwells_ns)]
            Visit(microscope, config, "plan").attempt(lambda: microscope.check(todo, dwells_ns))
            raw.write_acquisition(description)
            for section_name, tile_name in retake:
                raw.set_aside(section_name, tile_name)
            return sum(
                _acquire_section(
                    project, plan, section, microscope, policies[section.imaging], writer
                )
                for section in todo
                if through_index is None or section.index <= through_index
            )


def _require_newest_slice(todo: Sequence[Section], newest: int) -> None:
    if todo[0].index != newest:
        raise SmartEMError(
            f"{todo[0].name}: is not the newest slice, and the driver cannot cut or go back. Image "
            "one slice at a time: cut, raise wafer.sections by one, and run again."
        )


def _imaged_as(project: Project, imaging: Imaging) -> Project:
    return replace(project, config=project.config.model_copy(update={"imaging": imaging}))


class _Writer:
    """Commits one tile in the background while the microscope goes on to the next."""

    def __init__(self, project: Project) -> None:
        self._raw, self._faults = RawStore(project.raw), project.config.faults
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None

    def submit(self, section: str, scans: TileScans, record: TileRecord, idle_s: float) -> None:
        self.wait()
        self._pending = self._thread.submit(self._commit, section, scans, record, idle_s)

    def _commit(self, section: str, scans: TileScans, record: TileRecord, idle_s: float) -> None:
        path = self._raw.tile_path(section, record.name)
        retrying(partial(write_tile, path, scans, record), self._faults, SmartEMError)
        self._raw.note(section=section, tile=record.name, idle_seconds=idle_s, flags=record.flags)

    def wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def __enter__(self) -> "_Writer":
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        self.wait()


def _acquire_section(
    project: Project,
    plan: Sequence[Section],
    section: Section,
    microscope: Microscope,
    policy: Policy,
    writer: _Writer,
) -> int:
    raw, config = RawStore(project.raw), _imaged_as(project, section.imaging).config
    for leftover in (project.raw / section.name).glob(".*.partial*"):
        leftover.unlink()
    committed = raw.tile_names(section.name)
    carry, earlier = Carry(Polarity.given(config.membranes)), plan[: plan.index(section)]
    if section.region == OVERVIEW and (fine := [s for s in earlier if s.region != OVERVIEW]):
        carry = Carry(
            Polarity.given("bright" if raw.read_section(fine[-1].name).bright_membranes else "dark")
        )
    before = [s.name for s in earlier if (s.index + 1, s.region) == (section.index, section.region)]
    go_to: Callable[..., None] = partial(microscope.begin_section, section)
    label = f"acquire {section.name}"
    for number, tile in enumerate(progress(section.tiles, label, section.tile_count)):
        if tile.name in committed:
            carry = _CARRY.validate_python(
                read_tile_record(raw.tile_path(section.name, tile.name)).carry
            )
            continue
        visit = Visit(microscope, config, f"{section.name}/{tile.name}")
        visit.attempt(partial(go_to, tile.position))
        go_to = microscope.move_to
        paths = [path for name in before if (path := raw.tile_path(name, tile.name)).exists()]
        notes = read_tile_record(paths[0]).carry["memory"] if paths else {}
        scans = visit.image(policy, carry, section.tile_count - number, notes)
        ledger = microscope.ledger.take()
        record = TileRecord(
            name=tile.name,
            box=tile.box,
            beam_seconds=ledger.beam_seconds,
            wall_seconds=ledger.wall_seconds,
            rescanned_share=rescanned_share(scans),
            flags=ledger.flags + visit.flags,
            carry=asdict(carry),
        )
        writer.submit(section.name, scans, record, visit.idle_seconds)
    writer.wait()
    raw.write_section(
        SectionRecord(
            name=section.name,
            index=section.index,
            pixel_nm=section.pixel_nm,
            region=section.region,
            corner_nm=section.corner_nm,
            bright_membranes=carry.polarity.bright,
            tiles=[read_tile_record(raw.tile_path(section.name, t.name)) for t in section.tiles],
        )
    )
    imaged = section.tile_count - len(committed)
    log.info("%s: finished, %d tiles imaged", label, imaged)
    return imaged
