"""Measuring the microscope before the first tile, and choosing how to scan from that."""

from collections.abc import Callable, Sequence

from smartem_lib.acquire.measuring import ladder_ns, measure
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import duration, note
from smartem_lib.core.text import quoted
from smartem_lib.microscope.protocol import Microscope
from smartem_lib.operate.knowledge import (
    DwellChoice,
    Knowledge,
    fixed_digest,
    known_of,
    recorded_choice,
)
from smartem_lib.operate.optimizing import as_expected, search_for
from smartem_lib.planning.following import Follower
from smartem_lib.planning.quality import Quality
from smartem_lib.project.folder import Project
from smartem_lib.project.instrument import freedom_of
from smartem_lib.wafer.estimate import estimate
from smartem_lib.wafer.grid import Mosaic

_MUCH_LONGER = 1.5
Confirm = Callable[[], bool]


def measuring_dwells_ns(project: Project) -> list[float]:
    return ladder_ns(project.config.imaging.quality_ns, freedom_of(project).dwells_ns)


def follower_for(
    project: Project, plan: Sequence[Mosaic], microscope: Microscope, confirm: Confirm
) -> Follower:
    """From the measurement in raw/, which is made first if there is none."""
    choice = recorded_choice(project) or _measured_choice(project, plan, microscope)
    if not choice.is_accepted:
        note("%s", _described(choice))
        if choice.wall_seconds > _MUCH_LONGER * choice.planned_seconds and not confirm():
            raise SmartEMError(
                f"The wafer would take {duration(choice.wall_seconds)}, and not the planned "
                f"{duration(choice.planned_seconds)}, so nothing is imaged yet. To accept that, "
                f"run `smartem acquire {quoted(project.root)} --yes`. Or lower imaging.quality_ns."
            )
        project.raw_store.write_choice(choice.model_dump(mode="json") | {"is_accepted": True})
    measured = choice.measurement
    search = search_for(project, plan, choice.knowledge)
    return Follower(search, project.config.imaging, measured.noise, measured.can_rescan)


def _measured_choice(
    project: Project, plan: Sequence[Mosaic], microscope: Microscope
) -> DwellChoice:
    config, known, dwells_ns = project.config, known_of(project), measuring_dwells_ns(project)
    if sum(dwells_ns) > config.faults.max_dose_ns:
        raise SmartEMError(
            f"config.yaml: measuring for this imaging.quality_ns takes {sum(dwells_ns):g} ns, over "
            "faults.max_dose_ns. Raise the cap, or give imaging.scan_dwell_ns."
        )
    first = next(mosaic for mosaic in plan if mosaic.imaging.is_auto)
    measured = measure(microscope, first, dwells_ns, config.faults, known.overheads)
    quality = Quality.calibrated(project.results / "calibration") or Quality.measured(
        measured.noise
    )
    now = Knowledge(quality, measured.overheads, measured.can_rescan, [])

    def wall_seconds(knowledge: Knowledge) -> float:
        mosaics = as_expected(project, plan, knowledge)
        return float(estimate(mosaics, config.imaging, knowledge.overheads)["wall_seconds"])

    way = search_for(project, plan, now).as_good_as(config.imaging.quality_ns, now.may_rescan)
    choice = DwellChoice(
        settings=fixed_digest(project),
        measurement=measured,
        quality=quality,
        schedule=way.schedule,
        wall_seconds=wall_seconds(now),
        planned_seconds=wall_seconds(known),
    )
    project.raw_store.write_choice(choice.model_dump(mode="json"))
    return choice


def _described(choice: DwellChoice) -> str:
    measured, schedule = choice.measurement, choice.schedule
    how = "with rescans" if schedule["rescan_rate"] else "without rescans"
    stripes = " The scans have stripes, which are taken out." * bool(
        measured.noise.stripe_spacing_px
    )
    return (
        f"The microscope was measured on {measured.field_nm / 1000:.1f} um of {measured.place}, "
        f"with {sum(measured.noise.dwells_ns):,g} ns in all.{stripes} Tiles are scanned at "
        f"{schedule['scan_dwell_ns']:g} ns {how}, so the wafer takes about "
        f"{duration(choice.wall_seconds)}. The plan expected {duration(choice.planned_seconds)}."
    )
