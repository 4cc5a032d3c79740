"""What is known of a project's microscope, and what has to be assumed."""

from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from smartem_lib.acquire.measuring import Measurement
from smartem_lib.acquire.noise import NoiseCurve
from smartem_lib.config.acquisition import Overheads
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record, value_digest
from smartem_lib.planning.quality import Quality
from smartem_lib.project.folder import Project
from smartem_lib.project.preflight import describe_acquisition
from smartem_lib.project.settings_file import holds_scans


class Knowledge(NamedTuple):
    quality: Quality
    overheads: Overheads
    may_rescan: bool
    notices: list[str]
    """Where these come from."""


class DwellChoice(BaseModel):
    """The content of raw/measurement.json. A resumed run goes on by it."""

    settings: str
    """A digest of those that it was measured with."""
    measurement: Measurement
    quality: Quality
    schedule: dict[str, Any]
    """For the first tile."""
    wall_seconds: float
    planned_seconds: float
    is_accepted: bool = False

    @property
    def knowledge(self) -> Knowledge:
        own = self.measurement
        notice = "The noise and the overheads were measured before the first tile."
        return Knowledge(self.quality, own.overheads, own.can_rescan, [notice])


def fixed_digest(project: Project) -> str:
    return value_digest(describe_acquisition(project, []).settings)


def recorded_choice(project: Project) -> DwellChoice | None:
    """Until a tile is imaged, other settings call for another measurement."""
    if not (project.config.imaging.is_auto and (record := project.raw_store.read_choice())):
        return None
    try:
        choice = DwellChoice.model_validate(record)
    except ValidationError as error:
        raise SmartEMError(
            f"{project.raw / 'measurement.json'}: is damaged. Restore it from a copy."
        ) from error
    return choice if choice.settings == fixed_digest(project) or holds_scans(project.root) else None


def last_examination(project: Project) -> dict[str, Any]:
    """What `smartem doctor` found when it last saw this driver at this pixel size."""
    paths = sorted(project.root.glob("doctor*.json"), key=lambda path: path.stat().st_mtime_ns)
    wanted = project.config.microscope.driver, project.config.imaging.pixel_nm
    for record in (read_record(path, remedy="Delete it.") for path in reversed(paths)):
        if (record.get("driver"), (record.get("noise") or {}).get("pixel_nm")) == wanted:
            return record
    return {}


def measured_noise(project: Project) -> NoiseCurve | None:
    if choice := recorded_choice(project):
        return choice.measurement.noise
    return NoiseCurve(**found["noise"]) if (found := last_examination(project)) else None


def known_of(project: Project) -> Knowledge:
    if choice := recorded_choice(project):
        return choice.knowledge
    config, instrument = project.config, project.config.microscope
    if quality := Quality.calibrated(project.results / "calibration"):
        notices = ["The quality was measured by the target `calibrate`."]
    elif noise := measured_noise(project):
        quality, notices = Quality.measured(noise), ["The noise was measured by `smartem doctor`."]
    else:
        is_simulated = instrument.driver == "simulator"
        quality = Quality.ours(config.simulator.noise_level) if is_simulated else Quality.ours()
        measurer = "Acquisition" if config.imaging.is_auto else "`smartem doctor`"
        notices = [
            f"The noise is assumed, at {quality.noise_level:g} grey levels for 1 ns. {measurer} "
            "measures yours."
        ]
    overheads = instrument.expected_overheads
    if instrument.overheads == Overheads() or overheads != instrument.overheads:
        notices.append(
            f"The overheads are assumed: {overheads.move_s:g} s to reach a tile and "
            f"{overheads.section_s:g} s to reach a section, each with its autofunctions. "
            "`smartem doctor` measures yours."
        )
    return Knowledge(quality, overheads, config.imaging.may_choose_rescans, notices)
