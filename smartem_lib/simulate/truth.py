"""Where the simulator's tiles really are. For the simulator and for scoring, nothing else."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from smartem_lib.config.acquisition import Simulation
from smartem_lib.core.files import resolved
from smartem_lib.core.geometry import Box, rotation
from smartem_lib.core.resample import PointMap
from smartem_lib.simulate.noise import Noise
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.simulate.specimen import ImageStack, Specimen
from smartem_lib.wafer.grid import Mosaic

_WAVES = 4
_WAVELENGTH_NM = (8_000, 16_000)


@dataclass(frozen=True)
class Truth:
    settings: Simulation
    specimen: Specimen
    noise: Noise

    @classmethod
    def of(cls, settings: Simulation, folder: Path, pixel_nm: float, section_nm: float) -> Self:
        """Paths in `settings` start from `folder`."""
        kind = resolved(folder, settings.noise_frames) if settings.noise_frames else settings.noise
        noise = Noise(kind, settings.noise_level, settings.noise_slope, settings.noise_floor)
        if not settings.specimen:
            return cls(settings, Phantom(settings.seed, section_nm), noise)
        labels = resolved(folder, settings.labels) if settings.labels else None
        images = resolved(folder, settings.specimen)
        return cls(
            settings, ImageStack(images, labels, settings.specimen_pixel_nm or pixel_nm), noise
        )

    def rng(self, *key: float) -> np.random.Generator:
        """Random numbers that depend on the key, not on what was imaged before."""
        return np.random.default_rng([self.settings.seed, *(round(k * 2) % 2**32 for k in key)])

    def tile_rng(self, purpose: int, mosaic: Mosaic, *key: float) -> np.random.Generator:
        return self.rng(purpose, mosaic.index, *key, *(mosaic.corner_nm or ()))

    def tile_origin(self, mosaic: Mosaic, aimed_at: np.ndarray) -> np.ndarray:
        """Where the frame starts, in the section frame, after a stage move to `aimed_at`."""
        error_nm = self.tile_rng(0, mosaic, *aimed_at).normal(0, self.settings.stage_error_nm, 2)
        return np.asarray(aimed_at + error_nm / mosaic.pixel_nm - Box.of(mosaic.tile_shape).centre)

    def section_to_specimen(self, mosaic: Mosaic) -> PointMap:
        rng, settings, centre = self.rng(1, mosaic.index), self.settings, mosaic.box.centre
        turn = rotation(np.radians(rng.normal(0, settings.section_rotation_deg)))
        shift_nm = rng.normal(0, settings.section_shift_nm, 2)
        heading, phase = rng.uniform(0, 2 * np.pi, (2, _WAVES))
        wavenumber = 2 * np.pi / rng.uniform(*_WAVELENGTH_NM, _WAVES)
        waves = wavenumber * np.array([np.cos(heading), np.sin(heading)])
        amplitude_nm = rng.normal(0, settings.section_warp_nm * np.sqrt(2 / _WAVES), (_WAVES, 2))

        def mapping(points: np.ndarray) -> np.ndarray:
            nm = (points - centre) * mosaic.pixel_nm + mosaic.centre_nm
            moved_nm = nm @ turn.T + shift_nm + np.sin(nm @ waves + phase) @ amplitude_nm
            return np.asarray(moved_nm / self.specimen.pixel_nm - 0.5)

        return mapping

    def tile_to_specimen(self, mosaic: Mosaic, aimed_at: np.ndarray) -> PointMap:
        origin, onward = self.tile_origin(mosaic, aimed_at), self.section_to_specimen(mosaic)
        return lambda points: onward(points + origin)
