"""What quality a dose buys, in a uniform scan and with rescans."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel

from smartem_lib.acquire.noise import NoiseCurve
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.files import read_record
from smartem_lib.planning.speedup import UniformCurve
from smartem_lib.simulate.noise import BENCHMARK_NOISE
from smartem_lib.store.tables import load_table

CALIBRATED = "your calibration"
_OURS = Path(__file__).with_name("quality.json")
_EXPONENTS = np.linspace(0.3, 2, 35)
_DWELL_TOLERANCE = 0.15
_MOST_RESCALING = 2.5
_LEAST_NOISE = 50


class Expected(NamedTuple):
    """The errors that a way of imaging leads to. Lower is better in each."""

    vi: float
    """Of the 2D segments, in nats."""
    vi_3d_bits: float
    missed_synapses: float
    """One minus the recall."""

    def loosened(self, vi: float) -> "Expected":
        """The worst that still counts as this good."""
        return Expected(self.vi + vi, self.vi_3d_bits + 0.05, self.missed_synapses + 0.05)

    def is_within(self, worst: "Expected") -> bool:
        return all(own <= most for own, most in zip(self, worst, strict=True))


def _fit_to_ones(terms: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights of 0 or more for two positive columns, and the misfit.

    Importing SciPy's solver would add a third of a second to every run.
    """
    singly = np.diag(terms.sum(axis=0) / np.square(terms).sum(axis=0))
    candidates = [np.linalg.lstsq(terms, np.ones(len(terms)))[0].clip(0), *singly]
    misfits = [float(np.linalg.norm(terms @ weights - 1)) for weights in candidates]
    return candidates[int(np.argmin(misfits))], min(misfits)


class Curve(BaseModel):
    """An error of uniform scans. It was measured at one pixel size, and follows the dose."""

    pixel_nm: float
    dwells_ns: list[float]
    errors: list[float]
    coarser: dict[float, float]
    """The error that a pixel size adds to that of the finest one listed, at the same dose."""

    @cached_property
    def _law(self) -> tuple[float, float, float]:
        """A floor, plus a power of the dwell. Single points are too noisy to plan on."""
        errors, fits = np.maximum(self.errors, 1e-6), []
        for power in _EXPONENTS:
            terms = np.column_stack([1 / errors, np.power(self.dwells_ns, -power) / errors])
            fits.append((*_fit_to_ones(terms), power))
        (floor, scale), _, power = min(fits, key=lambda fit: fit[1])
        return float(floor), float(scale), float(power)

    def at(self, dwell_ns: float, pixel_nm: float) -> float:
        floor, scale, power = self._law
        sizes = sorted(self.coarser)
        added = np.interp([pixel_nm, self.pixel_nm], sizes, [self.coarser[size] for size in sizes])
        own_ns = dwell_ns * (self.pixel_nm / pixel_nm) ** 2
        return float(floor + scale * own_ns**-power + max(added[0] - added[1], 0))

    def slowed(self, factor: float) -> "Curve":
        """For a microscope that needs this many times the dwell."""
        return Curve(**self.model_dump() | {"dwells_ns": [ns * factor for ns in self.dwells_ns]})


class MeasuredSchedule(BaseModel):
    settings: dict[str, bool | int | float]
    equal_vi_dwell_ns: float

    def slowed(self, factor: float) -> "MeasuredSchedule":
        dwells_ns = {k: v * factor for k, v in self.settings.items() if k.endswith("dwell_ns")}
        return MeasuredSchedule(
            settings=self.settings | dwells_ns, equal_vi_dwell_ns=self.equal_vi_dwell_ns * factor
        )


class Quality(BaseModel):
    source: str
    noise_level: float
    """In grey levels at a dwell of 1 ns, if it falls with the root of the dwell."""
    noise: NoiseCurve | None = None
    """As it really falls, if that was measured."""
    vi: Curve
    vi_3d_bits: Curve
    missed_synapses: Curve
    schedules: list[MeasuredSchedule]
    """At the pixel size of `vi`."""

    @classmethod
    def ours(cls, noise_level: float = BENCHMARK_NOISE) -> Self:
        """Twice the noise needs four times the dwell."""
        ours = cls.model_validate(read_record(_OURS))
        return ours.slowed((max(noise_level, _LEAST_NOISE) / ours.noise_level) ** 2)

    @classmethod
    def measured(cls, noise: NoiseCurve) -> Self:
        """Our curves, for that microscope and tissue."""
        middle_ns = noise.dwells_ns[len(noise.dwells_ns) // 2]
        ours = cls.ours(noise.at(middle_ns) * math.sqrt(middle_ns))
        return ours.model_copy(update={"noise": noise})

    def slowed(self, factor: float) -> Self:
        """For this many times the variance of the noise."""
        changes: dict[str, object] = {
            name: getattr(self, name).slowed(factor) for name in Expected._fields
        }
        changes["noise_level"] = self.noise_level * math.sqrt(factor)
        changes["schedules"] = [schedule.slowed(factor) for schedule in self.schedules]
        if self.noise:
            louder = [own * math.sqrt(factor) for own in self.noise.noise]
            changes["noise"] = self.noise.model_copy(update={"noise": louder})
        return self.model_copy(update=changes)

    @classmethod
    def calibrated(cls, folder: Path) -> Self | None:
        """From a project's calibration, if it has a current one. That measures the 2D VI only."""
        path = folder / "calibration.json"
        if "noise_level" not in (record := read_record(path) if path.exists() else {}):
            return None
        ours = cls.ours(record["noise_level"])
        measured = UniformCurve.of(load_table(folder / "trials.parquet"))
        curve = Curve(
            pixel_nm=record["pixel_nm"],
            dwells_ns=measured.dwells_ns.tolist(),
            errors=measured.vi.mean(axis=1).tolist(),
            coarser=ours.vi.coarser,
        )
        # Only confirmed wins count, because the best of many noisy means is not to be trusted.
        wins = [
            MeasuredSchedule(settings=own["imaging"], equal_vi_dwell_ns=own["equal_vi_dwell_ns"])
            for own in record["answers"]
            if own.get("imaging", {}).get("rescan_rate")
        ]
        return ours.model_copy(update={"source": CALIBRATED, "vi": curve, "schedules": wins})

    def uniform(self, dwell_ns: float, pixel_nm: float) -> Expected:
        if self.noise:
            dwell_ns = (self.noise_level / self.noise.at(dwell_ns)) ** 2
        return Expected(*(getattr(self, name).at(dwell_ns, pixel_nm) for name in Expected._fields))

    def smart(
        self, frame: Imaging, dwells_ns: Sequence[float]
    ) -> Iterator[tuple[Imaging, Expected]]:
        """The schedules that these dwells allow, each scaled from one that was measured nearby.

        Rescans have not been shown to help in 3D or with synapses, so there they count as dose.
        """
        scale = (frame.pixel_nm / self.vi.pixel_nm) ** 2
        for measured in (schedule.slowed(scale) for schedule in self.schedules):
            for scan_ns in dwells_ns:
                factor = scan_ns / measured.settings["scan_dwell_ns"]
                if abs(math.log(factor)) > math.log(_MOST_RESCALING):
                    continue
                scaled = measured.slowed(factor)
                rounds = int(scaled.settings.get("rounds", 1))
                wanted_ns = scaled.settings["rescan_dwell_ns"] / rounds
                first_ns = dwells_ns[int(np.abs(np.subtract(dwells_ns, wanted_ns)).argmin())]
                if abs(first_ns / wanted_ns - 1) > _DWELL_TOLERANCE:
                    continue
                dwells = {"scan_dwell_ns": scan_ns, "rescan_dwell_ns": first_ns * rounds}
                imaging = frame.changed(**scaled.settings | dwells)
                if all(dwell_ns in dwells_ns for dwell_ns in imaging.round_dwells_ns):
                    equal_ns = scaled.equal_vi_dwell_ns * min(first_ns / wanted_ns, 1)
                    as_dose = self.uniform(imaging.effective_dwell_ns, frame.pixel_nm)
                    yield imaging, as_dose._replace(vi=self.uniform(equal_ns, frame.pixel_nm).vi)
