"""Where the simulator's tiles really are. For the simulator and for scoring, nothing else."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smartem_lib.config.acquisition import Simulator
from smartem_lib.core.geometry import Box, rotation
from smartem_lib.core.resample import PointMap
from smartem_lib.pipeline.project import Project
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.simulate.specimen import ImageStack, Specimen
from smartem_lib.wafer.grid import Section

_WAVES = 4
_WAVELENGTH_NM = (8_000, 16_000)


@dataclass(frozen=True)
class Truth:
    settings: Simulator
    specimen: Specimen

    @classmethod
    def of(cls, project: Project) -> Self:
        config, settings = project.config, project.config.simulator
        if not settings.specimen:
            return cls(settings, Phantom(settings.seed, config.wafer.section_nm))
        pixel_nm = settings.specimen_pixel_nm or config.imaging.pixel_nm
        labels = project.optional_path(settings.labels)
        return cls(settings, ImageStack(project.path(settings.specimen), labels, pixel_nm))

    def rng(self, *key: float) -> np.random.Generator:
        """Random numbers that depend on the key, not on what was imaged before."""
        return np.random.default_rng([self.settings.seed, *(round(k * 2) % 2**32 for k in key)])

    def tile_rng(self, purpose: int, section: Section, *key: float) -> np.random.Generator:
        return self.rng(purpose, section.index, *key, *(section.corner_nm or ()))

    def tile_origin(self, section: Section, aimed_at: np.ndarray) -> np.ndarray:
        """Where the frame starts, in the section frame, after a stage move to `aimed_at`."""
        error_nm = self.tile_rng(0, section, *aimed_at).normal(0, self.settings.stage_error_nm, 2)
        return np.asarray(
            aimed_at + error_nm / section.pixel_nm - Box.of(section.tile_shape).centre
        )

    def section_to_specimen(self, section: Section) -> PointMap:
        rng, settings, centre = self.rng(1, section.index), self.settings, section.box.centre
        turn = rotation(np.radians(rng.normal(0, settings.section_rotation_deg)))
        shift_nm = rng.normal(0, settings.section_shift_nm, 2)
        heading, phase = rng.uniform(0, 2 * np.pi, (2, _WAVES))
        wavenumber = 2 * np.pi / rng.uniform(*_WAVELENGTH_NM, _WAVES)
        waves = wavenumber * np.array([np.cos(heading), np.sin(heading)])
        amplitude_nm = rng.normal(0, settings.section_warp_nm * np.sqrt(2 / _WAVES), (_WAVES, 2))

        def mapping(points: np.ndarray) -> np.ndarray:
            nm = (points - centre) * section.pixel_nm + section.centre_nm
            moved_nm = nm @ turn.T + shift_nm + np.sin(nm @ waves + phase) @ amplitude_nm
            return np.asarray(moved_nm / self.specimen.pixel_nm - 0.5)

        return mapping

    def tile_to_specimen(self, section: Section, aimed_at: np.ndarray) -> PointMap:
        origin, onward = self.tile_origin(section, aimed_at), self.section_to_specimen(section)
        return lambda points: onward(points + origin)
