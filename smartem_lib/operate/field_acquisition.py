"""Acquiring a project's calibration fields."""

from collections.abc import Sequence

from smartem_lib.acquire.fields import field_name, finish_fields, scan_field
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_disk_space
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import progress
from smartem_lib.project.folder import Project
from smartem_lib.project.instrument import open_microscope
from smartem_lib.project.preflight import check_inputs
from smartem_lib.store.raw import CALIBRATION, RawStore
from smartem_lib.store.tile_file import read_tile_record, write_tile
from smartem_lib.wafer.grid import Mosaic


def acquire_fields(project: Project) -> None:
    """Call with `microscope_lock` held."""
    raw, config, settings = project.raw_store, project.config, project.config.calibration
    mosaics, existing = _allowed_mosaics(project), raw.tile_names(CALIBRATION)
    names = [field_name(number) for number in range(settings.fields)]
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
                "settings, or move the folder away and change calibration.seed to take new fields."
            )
    if todo := [number for number, name in enumerate(names) if name not in existing]:
        _refuse_to_repeat(raw, [names[number] for number in todo], settings.seed)
        frame_bytes = 2 * Box.of(config.imaging.tile_shape).area
        check_disk_space(project.raw, len(todo) * len(settings.dwells_ns) * frame_bytes)
        with open_microscope(project) as microscope:
            microscope.check(mosaics, settings.dwells_ns)
            for number in progress(todo, "calibration fields", len(todo)):
                scans, record = scan_field(microscope, mosaics, number, settings, config.faults)
                record = record.model_copy(update={"carry": taken_with})
                write_tile(raw.tile_path(CALIBRATION, record.name), scans, record)
                raw.note(section=CALIBRATION, tile=record.name, seed=settings.seed)
    finish_fields(raw, names, config.imaging.pixel_nm)


def _refuse_to_repeat(raw: RawStore, wanted: Sequence[str], seed: int) -> None:
    """The seed decides the places, so another seed means other tissue."""
    taken = {
        e["tile"] for e in raw.journal() if (e["section"], e.get("seed")) == (CALIBRATION, seed)
    }
    if raw.mosaic_path(CALIBRATION).exists():
        taken |= {tile.name for tile in raw.read_mosaic(CALIBRATION).tiles}
    if absent := [name for name in wanted if name in taken]:
        raise SmartEMError(
            f"{raw.tile_path(CALIBRATION, absent[0])}: was imaged, but is missing "
            f"({len(absent)} in all). Restore the files from your copy. To take new fields at "
            "other places, move that folder away and change calibration.seed."
        )


def _allowed_mosaics(project: Project) -> list[Mosaic]:
    mosaics = [mosaic for mosaic in check_inputs(project) if mosaic.region != OVERVIEW]
    settings = project.config.calibration
    if unknown := set(settings.sections) - {mosaic.name for mosaic in mosaics}:
        raise SmartEMError(
            f"config.yaml: calibration.sections names '{min(unknown)}', which is no section."
        )
    if sum(settings.dwells_ns) > project.config.faults.max_dose_ns:
        raise SmartEMError(
            f"config.yaml: calibration.dwells_ns add up to {sum(settings.dwells_ns):g} ns, over "
            "faults.max_dose_ns. Use fewer, or raise the cap."
        )
    return [m for m in mosaics if not settings.sections or m.name in settings.sections]
