"""Fields to try schedules on: simulated from a slow scan, or replayed from recorded ones."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from smartem_lib.config.acquisition import Overheads
from smartem_lib.core.levels import to_8bit_scale
from smartem_lib.microscope.protocol import Ledger
from smartem_lib.readers.images import Page
from smartem_lib.simulate.noise import Noise, NoiseKind
from smartem_lib.simulate.simulator import FieldScanner
from smartem_lib.store.fields import FieldRef

REFERENCE_DWELL_NS = 1200


@dataclass(frozen=True)
class SimulatedScene:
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
        self.labels = scene.labels.read_labels() if scene.labels else None
        self.reference = self.scanner("reference").scan(REFERENCE_DWELL_NS)

    def scanner(self, trial: str) -> FieldScanner:
        rng = np.random.default_rng(
            [self._scene.seed, zlib.crc32(f"{self._scene.name} {trial}".encode())]
        )
        return FieldScanner(self._clean, rng, Noise(self._scene.noise), Overheads(), settling_ns=0)


@dataclass(frozen=True)
class RecordedScene:
    field: FieldRef

    @property
    def name(self) -> str:
        return self.field.name

    def load(self) -> "_LoadedRecording":
        return _LoadedRecording(self.field.frames())


class _LoadedRecording:
    def __init__(self, frames: list[tuple[float, np.ndarray]]) -> None:
        self._frames, self.reference = frames[:-1], frames[-1][1]
        self.labels: np.ndarray | None = None

    def scanner(self, trial: str) -> "_Replay":
        return _Replay(list(self._frames))


class _Replay:
    """Each recorded frame serves once, because averaging it with itself would remove no noise."""

    def __init__(self, frames: list[tuple[float, np.ndarray]]) -> None:
        self.ledger, self._frames = Ledger(), frames

    def scan(self, dwell_ns: float) -> np.ndarray:
        return self.rescan(np.ones(self._frames[0][1].shape, bool), dwell_ns)

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        self.ledger.beam_seconds += np.count_nonzero(mask) * dwell_ns * 1e-9
        return self._frames.pop([math.isclose(ns, dwell_ns) for ns, _ in self._frames].index(True))[
            1
        ]
