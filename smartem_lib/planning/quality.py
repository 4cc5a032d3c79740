"""What quality a dose buys, in a uniform scan and with rescans."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import BaseModel
from scipy.optimize import nnls

from smartem_lib.config.imaging import Imaging
from smartem_lib.core.files import read_record
from smartem_lib.planning.speedup import UniformCurve
from smartem_lib.store.tables import load_table

_OURS = Path(__file__).with_name("quality.json")
_EXPONENTS = np.linspace(0.3, 2, 35)
_DWELL_TOLERANCE = 0.15


class MeasuredSchedule(BaseModel):
    settings: dict[str, bool | int | float]
    equal_vi_dwell_ns: float


class Quality(BaseModel):
    """Measured at one pixel size. At another, the same dose on each area is taken to do as well."""

    source: str
    pixel_nm: float
    dwells_ns: list[float]
    vi: list[float]
    """Of uniform scans at those dwells, in nats."""
    schedules: list[MeasuredSchedule]
    coarser: dict[float, float]
    """The VI that a pixel size adds to that of the finest one listed, at the same dose."""

    @classmethod
    def ours(cls) -> Self:
        return cls.model_validate(read_record(_OURS))

    @classmethod
    def calibrated(cls, folder: Path) -> Self | None:
        """From a project's calibration, if it has a current one."""
        record = (
            read_record(folder / "calibration.json")
            if (folder / "calibration.json").exists()
            else {}
        )
        if "pixel_nm" not in record:
            return None
        curve = UniformCurve.of(load_table(folder / "trials.parquet"))
        # Only confirmed wins count, because the best of many noisy means is not to be trusted.
        wins = [
            answer for answer in record["answers"] if answer.get("imaging", {}).get("rescan_rate")
        ]
        return cls(
            source="your calibration",
            pixel_nm=record["pixel_nm"],
            dwells_ns=curve.dwells_ns.tolist(),
            vi=curve.vi.mean(axis=1).tolist(),
            schedules=[
                MeasuredSchedule(
                    settings=win["imaging"], equal_vi_dwell_ns=win["equal_vi_dwell_ns"]
                )
                for win in wins
            ],
            coarser=cls.ours().coarser,
        )

    @cached_property
    def _law(self) -> tuple[float, float, float]:
        """A floor, plus a power of the dwell. Single points are too noisy to plan on."""
        vi = np.maximum(self.vi, 1e-6)
        fits = [
            (
                *nnls(
                    np.column_stack([1 / vi, np.power(self.dwells_ns, -power) / vi]),
                    np.ones_like(vi),
                ),
                power,
            )
            for power in _EXPONENTS
        ]
        (floor, scale), _, power = min(fits, key=lambda fit: fit[1])
        return float(floor), float(scale), float(power)

    def uniform_vi(self, dwell_ns: float, pixel_nm: float) -> float:
        floor, scale, power = self._law
        sizes = sorted(self.coarser)
        added = np.interp([pixel_nm, self.pixel_nm], sizes, [self.coarser[size] for size in sizes])
        own_ns = dwell_ns * (self.pixel_nm / pixel_nm) ** 2
        return float(floor + scale * own_ns**-power + max(added[0] - added[1], 0))

    def smart(self, frame: Imaging, dwells_ns: Sequence[float]) -> Iterator[tuple[Imaging, float]]:
        """The schedules that these dwells allow at the frame's pixel size, and their VI."""
        scale = (frame.pixel_nm / self.pixel_nm) ** 2

        def nearest(dwell_ns: float) -> float:
            return min(dwells_ns, key=lambda allowed: abs(allowed - dwell_ns * scale))

        for schedule in self.schedules:
            measured = Imaging.model_validate(schedule.settings)
            scan_ns, first_ns = (
                nearest(measured.scan_dwell_ns),
                nearest(measured.round_dwells_ns[0]),
            )
            scaled = frame.changed(
                **schedule.settings
                | {"scan_dwell_ns": scan_ns, "rescan_dwell_ns": first_ns * measured.rounds}
            )
            changes = (
                scan_ns / measured.scan_dwell_ns / scale,
                first_ns / measured.round_dwells_ns[0] / scale,
            )
            is_possible = all(dwell_ns in dwells_ns for dwell_ns in scaled.round_dwells_ns)
            if is_possible and all(abs(change - 1) <= _DWELL_TOLERANCE for change in changes):
                equal_ns = schedule.equal_vi_dwell_ns * scale * min(changes)
                yield scaled, self.uniform_vi(equal_ns, frame.pixel_nm)
