"""Fields to try schedules on: simulated from a slow scan, or replayed from recorded ones."""

import math
import zlib
from dataclasses import dataclass

import cv2
import numpy as np

from smartem_lib.config.acquisition import Overheads, Simulation
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import to_8bit_scale
from smartem_lib.microscope.protocol import Ledger
from smartem_lib.readers.images import Page
from smartem_lib.readers.multidwell import Frames
from smartem_lib.simulate.noise import Noise, NoiseKind
from smartem_lib.simulate.simulator import SETTLING_NS, FieldScanner, unsettled
from smartem_lib.store.fields import FieldRef

REFERENCE_DWELL_NS = 1200


@dataclass(frozen=True)
class SimulatedScene:
    """Its rescans have the simulator's offset and edge artefact."""

    image: Page
    labels: Page | None
    noise: NoiseKind = "white"
    bright_membranes: bool = False
    seed: int = 0

    @property
    def name(self) -> str:
        return self.image.name

    def load(self) -> "_LoadedSimulation":
        return _LoadedSimulation(self)


class _LoadedSimulation:
    def __init__(self, scene: SimulatedScene) -> None:
        clean = to_8bit_scale(scene.image.read()).astype(np.float32)
        self._scene, self._clean = scene, 255 - clean if scene.bright_membranes else clean
        down, right = Box.of(clean.shape).centre + Simulation().rescan_offset_px
        self._displaced = cv2.getRectSubPix(self._clean, clean.shape[::-1], (right, down))
        self.labels = scene.labels.read_labels() if scene.labels else None
        self.reference = self.scanner("reference").scan(REFERENCE_DWELL_NS)

    def scanner(self, trial: str) -> FieldScanner:
        rng = np.random.default_rng(
            [self._scene.seed, zlib.crc32(f"{self._scene.name} {trial}".encode())]
        )
        return FieldScanner(
            self._clean, rng, Noise(self._scene.noise), Overheads(), None, self._displaced
        )


@dataclass(frozen=True)
class RecordedScene:
    field: FieldRef
    rescan_offset_px: tuple[float, float]

    @property
    def name(self) -> str:
        return self.field.name

    def load(self) -> "_LoadedRecording":
        return _LoadedRecording(self.field.frames(), self.rescan_offset_px)


class _LoadedRecording:
    def __init__(self, frames: Frames, offset_px: tuple[float, float]) -> None:
        self._frames, self.reference, self._offset_px = frames[:-1], frames[-1][1], offset_px
        self.labels: np.ndarray | None = None

    def scanner(self, trial: str) -> "_Replay":
        return _Replay(list(self._frames), self._offset_px)


class _Replay:
    """Each recorded frame serves once, because averaging it with itself would remove no noise."""

    def __init__(self, frames: Frames, offset_px: tuple[float, float]) -> None:
        self.ledger, self._frames, self._offset_px = Ledger(), frames, offset_px

    def scan(self, dwell_ns: float) -> np.ndarray:
        return self._take(dwell_ns, self._frames[0][1].size)

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        """Displaced by whole pixels, because interpolation would smooth the noise."""
        frame = self._take(dwell_ns, int(mask.sum()))
        frame = np.roll(frame, [-round(px) for px in self._offset_px], (0, 1))
        darkest = frame.min()
        return unsettled(frame - darkest, mask) + darkest if dwell_ns < SETTLING_NS else frame

    def _take(self, dwell_ns: float, pixels: int) -> np.ndarray:
        self.ledger.beam_seconds += pixels * dwell_ns * 1e-9
        index = [math.isclose(ns, dwell_ns) for ns, _ in self._frames].index(True)
        return self._frames.pop(index)[1]
