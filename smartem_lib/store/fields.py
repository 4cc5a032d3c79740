"""Calibration fields: each is a raw tile whose further scans cover the whole frame."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import write_record
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import to_8bit_scale
from smartem_lib.store.pictures import write_image
from smartem_lib.store.raw import CALIBRATION, MosaicRecord, RawStore
from smartem_lib.store.scans import TileScans
from smartem_lib.store.tile_file import read_tile


def common_area(tile: TileScans) -> Box:
    common = frame = Box.of(tile.scan.shape)
    for rescan in tile.rescans:
        common = common.intersect(frame.shift(*rescan.offset_px))
    return common


@dataclass(frozen=True)
class FieldRef:
    path: Path
    sha256: str
    bright_membranes: bool

    @property
    def name(self) -> str:
        return self.path.stem

    def frames(self) -> list[tuple[float, np.ndarray]]:
        """(dwell, image), shortest first: registered, cut to one area, with dark membranes."""
        tile = read_tile(self.path, self.sha256)
        scans = [(r.dwell_ns, r.values, r.offset_px) for r in tile.rescans]
        scans.append((tile.dwell_ns, tile.scan, (0, 0)))
        common, frame = common_area(tile), Box.of(tile.scan.shape)
        sign = np.float32(-1 if self.bright_membranes else 1)
        return [
            (ns, sign * image[common.within(frame.shift(*offset))]) for ns, image, offset in scans
        ]


def field_refs(raw: RawStore, record: MosaicRecord) -> list[FieldRef]:
    path = raw.tile_path
    return [
        FieldRef(path(CALIBRATION, t.name), t.sha256, record.bright_membranes) for t in record.tiles
    ]


def read_fields_record(raw: RawStore, membranes: str) -> MosaicRecord:
    if not raw.mosaic_path(CALIBRATION).exists():
        raise SmartEMError(
            f"{raw.root}: holds no calibration fields. Run the target `calibration_fields` first, "
            "or import some."
        )
    return raw.read_mosaic(CALIBRATION).seen_as(membranes)


def list_fields(raw: RawStore, membranes: str, pictures: Path, manifest: Path) -> None:
    """With a picture of each to draw labels on, and a digest of them all."""
    record = read_fields_record(raw, membranes)
    for field in field_refs(raw, record):
        write_image(pictures / f"{field.name}.png", to_8bit_scale(field.frames()[-1][1]))
    write_record(manifest, {"fields": record.digest})
