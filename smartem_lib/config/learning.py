"""Settings for calibrating and training on a lab's own tissue."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from smartem_lib.config.group import Dwell, Group

Positive = Annotated[float, Field(gt=0)]


class Calibration(Group):
    """Fields scanned at many dwell times, and the questions that the target `calibrate` answers."""

    fields: int = Field(20, ge=2, le=1000)
    """How many fields to scan, at random places. Each gets the dose of all of dwells_ns."""
    sections: tuple[str, ...] = ()
    """Names of the sections that may take this dose. Empty: any."""
    dwells_ns: tuple[Dwell, ...] = (25, 50, 75, 100, 150, 200, 300, 400, 800, 1200)
    """The longest is the reference. Schedules are tried whose every scan has a dwell of its own."""
    seed: int = Field(0, ge=0)
    """Decides the places."""
    volume_um: tuple[Positive, Positive, Positive] = (100, 100, 100)
    """Scenario 1: the tissue to be imaged."""
    days: Positive = 5
    """Scenario 1: the time there is."""
    quality_ns: Dwell | None = None
    """Scenario 2: the uniform dwell whose quality is wanted. Empty: the shortest adequate one."""
    effective_dwells_ns: tuple[Dwell, ...] = (99, 155, 300)
    """Effective dwells at which schedules are tried, besides that of scenario 1."""

    @field_validator("dwells_ns")
    @classmethod
    def _check_dwells(cls, dwells_ns: tuple[float, ...]) -> tuple[float, ...]:
        if len(set(dwells_ns)) < 3:
            raise ValueError("needs at least three different dwells")
        return tuple(sorted(dwells_ns))


class Training(Group):
    """The target `train`, which learns from the calibration fields and writes to models/."""

    labels: str | None = None
    """Folder of neuron ids for some fields, named like them. Empty: `teacher` labels all."""
    teacher: str | None = None
    """Border model that labels the fields when there are no labels. Empty: the starter model."""
    include_masks: str | None = None
    """Folder of masks, named like the fields, of a structure to rescan. Empty: no EMINCLUDE."""
    exclude_masks: str | None = None
    """Folder of masks of what never to rescan. Empty: EMEXCLUDE learns the deep cell interiors."""
    error_examples: str | None = None
    """The reference's HDF5 set of border and error maps, as further examples for ERRNET."""
    start_from: Literal["starter", "scratch"] = "starter"
    """Fine-tune the starter models, or start from random weights."""
    steps: int = Field(2000, ge=1)
    """Training steps for each network."""
    examples: int = Field(200, ge=1)
    """Crops segmented to find the errors that ERRNET and the gain model learn."""
    clahe: bool = False
    """Equalise the border networks' input, as the paper does."""
    seed: int = Field(0, ge=0)
    """The same seed gives the same training."""
