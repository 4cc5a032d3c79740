"""The whole config."""

from typing import Literal, Self

from pydantic import model_validator

from smartem_lib.config import acquisition, analysis, learning, regions
from smartem_lib.config.group import Group
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.series import Series


class Config(Group):
    """General settings. Paths are relative to the project folder."""

    format_version: Literal[3] = 3
    """Version of this file's format. The next run brings an older file up to date."""
    membranes: Literal["auto", "dark", "bright"] = "auto"
    """How membranes look in the scans. `auto` decides from the images."""
    not_tissue: tuple[Literal["padding", "resin"], ...] = ("padding", "resin")
    """What is looked for in each tile, and left out of levels, matching and segmentation."""

    wafer: acquisition.Wafer = acquisition.Wafer()
    imaging: Imaging = Imaging()
    multiresolution: regions.Multiresolution = regions.Multiresolution()
    microscope: acquisition.Instrument = acquisition.Instrument()
    faults: acquisition.Faults = acquisition.Faults()
    simulator: acquisition.Simulation = acquisition.Simulation()
    calibration: learning.Calibration = learning.Calibration()
    training: learning.Training = learning.Training()
    borders: analysis.Borders = analysis.Borders()
    watershed: analysis.Watershed = analysis.Watershed()
    stitch: analysis.Stitch = analysis.Stitch()
    align: analysis.Align = analysis.Align()
    series: Series = Series()
    homogenize: analysis.Homogenize = analysis.Homogenize()
    agglomerate: analysis.Agglomerate = analysis.Agglomerate()
    synapses: analysis.Synapses = analysis.Synapses()
    proofreading: analysis.Proofreading = analysis.Proofreading()
    restore: analysis.Restore = analysis.Restore()
    export: analysis.Export = analysis.Export()
    compute: analysis.Compute = analysis.Compute()

    @property
    def volumes_switched_off(self) -> list[str]:
        wanted = {
            "homogenized": self.homogenize.enabled,
            "zones": self.synapses.enabled,
            "defects": self.restore.inpaint,
            "repaired": self.restore.inpaint,
            "synthesized": self.restore.inpaint,
            "isotropic": self.restore.isotropic,
            "uncertainty": self.restore.ensemble,
        }
        return [volume for volume, is_wanted in wanted.items() if not is_wanted]

    @model_validator(mode="after")
    def _check_across_groups(self) -> Self:
        dose_ns = self.imaging.quality_ns if self.imaging.is_auto else self.imaging.most_dose_ns
        if dose_ns > self.faults.max_dose_ns:
            raise ValueError(
                f"the scan and rescans of imaging add up to {dose_ns:g} ns, over "
                f"faults.max_dose_ns ({self.faults.max_dose_ns:g}); shorten them or raise the cap"
            )
        if self.series.sound_masks and not self.series.applies("spoiled"):
            raise ValueError("series.sound_masks needs `spoiled` among series.corrections")
        if self.restore.isotropic and self.wafer.section_nm < self.imaging.pixel_nm:
            raise ValueError("restore.isotropic needs sections thicker than the pixels are wide")
        if (multi := self.multiresolution).regions:
            if multi.overview_pixel_nm <= self.imaging.pixel_nm:
                raise ValueError("multiresolution.overview_pixel_nm must exceed imaging.pixel_nm")
            dwells_ns = [multi.overview_dwell_ns, *(r.uniform_dwell_ns or 0 for r in multi.regions)]
            if max(dwells_ns) > self.faults.max_dose_ns:
                raise ValueError(
                    "a dwell under multiresolution is over faults.max_dose_ns; shorten it or "
                    "raise the cap"
                )
        if self.microscope.driver == "autoscript" and not self.wafer.sroi:
            raise ValueError("the autoscript driver needs wafer.sroi, to know where sections lie")
        return self
