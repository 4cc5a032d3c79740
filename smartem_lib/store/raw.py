"""The layout and records of raw/, which is the only thing that analysis reads of an acquisition."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, Field, ValidationError

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_stamp, read_record, value_digest, write_record
from smartem_lib.core.geometry import Box

CALIBRATION = "_calibration"
"""Calibration fields are stored like a mosaic of this name, which no real section can have."""

_VERSION_WITH_REGIONS = 2
Record = TypeVar("Record", bound=BaseModel)


class TileRecord(BaseModel, defer_build=True):
    name: str
    box: Box
    """Its planned place in the section frame."""
    beam_seconds: float | None = None
    """None for imported tiles whose dwell is not known."""
    wall_seconds: float | None = None
    rescanned_share: float = 0.0
    noise: float | None = Field(None, exclude_if=lambda value: value is None)
    """Of its first scan, against the tissue's contrast. Only a measured dwell gives it."""
    drift: float | None = Field(None, exclude_if=lambda value: value is None)
    """After this tile: how many times the measured noise variance the next one is expected to
    have."""
    flags: list[str] = []
    carry: dict[str, Any] = {}
    """What the acquisition knew after this tile, so that it can resume from here."""
    sha256: str = ""


class MosaicRecord(BaseModel, defer_build=True):
    name: str
    index: int
    pixel_nm: float
    bright_membranes: bool
    tiles: list[TileRecord]
    region: str | None = None
    corner_nm: tuple[float, ...] | None = None
    """Where a region's first pixel was planned, as (y, x) from the overview's."""
    instrument: dict[str, Any] = {}
    """Which microscope took it, and at what voltage, current and detector."""
    not_tissue: tuple[str, ...] = Field((), exclude=True)
    """From the config, so it is not stored."""

    def seen_as(self, membranes: str, not_tissue: tuple[str, ...] = ()) -> Self:
        """With the user's word on how membranes look, unless that is `auto`."""
        is_bright = self.bright_membranes if membranes == "auto" else membranes == "bright"
        return self.model_copy(update={"bright_membranes": is_bright, "not_tissue": not_tissue})

    @property
    def digest(self) -> str:
        return value_digest([tile.sha256 for tile in self.tiles])


class MosaicEntry(BaseModel, defer_build=True):
    name: str
    tiles: int
    pixels: int
    geometry: str = ""
    """A digest of where and how the mosaic is imaged."""
    region: str | None = None
    z: int | None = None
    """Without regions, this is the place in the list."""


class AcquisitionRecord(BaseModel, defer_build=True):
    settings: dict[str, Any]
    sections: list[MosaicEntry]
    overview_nm: float | None = None
    """The overview's pixel size, in a multi-resolution project."""

    @property
    def given(self) -> list[str] | None:
        """The names of what came in with an aligned stack. None if it is no such stack."""
        names: list[str] | None = self.settings.get("import", {}).get("aligned_with")
        return names

    @property
    def planes(self) -> list[int]:
        return [n if entry.z is None else entry.z for n, entry in enumerate(self.sections)]


def _load(path: Path, kind: type[Record]) -> Record:
    try:
        return kind.model_validate(read_record(path, _VERSION_WITH_REGIONS))
    except ValidationError as error:
        raise SmartEMError(f"{path}: is damaged. Restore it from a copy.") from error


@dataclass(frozen=True)
class RawStore:
    root: Path

    def tile_path(self, mosaic: str, tile: str) -> Path:
        return self.root / mosaic / f"{tile}.tif"

    def tile_names(self, mosaic: str) -> set[str]:
        return {path.stem for path in (self.root / mosaic).glob("[!.]*.tif")}

    def mosaic_path(self, mosaic: str) -> Path:
        return self.root / mosaic / "section.json"

    def read_mosaic(self, mosaic: str) -> MosaicRecord:
        return _load(self.mosaic_path(mosaic), MosaicRecord)

    def mosaic_digest(self, mosaic: str) -> str | None:
        """None while it is not finished."""
        return self.read_mosaic(mosaic).digest if self.mosaic_path(mosaic).exists() else None

    def write_mosaic(self, record: MosaicRecord) -> None:
        path = self.mosaic_path(record.name)
        tiles = [tile.model_copy(update={"carry": {}}) for tile in record.tiles]
        if not path.exists() or self.read_mosaic(record.name) != record.model_copy(
            update={"tiles": tiles}
        ):
            content = record.model_dump(mode="json", exclude={"tiles": {"__all__": {"carry"}}})
            if not record.instrument:
                del content["instrument"]
            write_record(path, content, _VERSION_WITH_REGIONS if record.region else 1)

    def is_finished(self, entry: MosaicEntry) -> bool:
        """The record is written last, but a copy in progress may bring it before the tiles."""
        name = entry.name
        return self.mosaic_path(name).exists() and len(self.tile_names(name)) >= entry.tiles

    def read_acquisition(self) -> AcquisitionRecord | None:
        path = self.root / "acquisition.json"
        return _load(path, AcquisitionRecord) if path.exists() else None

    def write_acquisition(self, record: AcquisitionRecord) -> None:
        if record != self.read_acquisition():
            version = _VERSION_WITH_REGIONS if record.overview_nm else 1
            write_record(self.root / "acquisition.json", record.model_dump(mode="json"), version)

    def read_choice(self) -> dict[str, Any] | None:
        """The measurement of the microscope, and the way of scanning that followed from it."""
        path = self.root / "measurement.json"
        return read_record(path) if path.exists() else None

    def write_choice(self, choice: dict[str, Any]) -> None:
        write_record(self.root / "measurement.json", choice)

    def is_imported(self) -> bool:
        recorded = self.read_acquisition()
        return bool(recorded and "import" in recorded.settings)

    def remedy(self, tile: Path) -> str:
        """For a tile's file that is lost or damaged."""
        if tile.parent.name == CALIBRATION:
            return "Restore it from a copy."
        if self.is_imported():
            return (
                "Restore it from a copy, or import its source again into a new folder and copy it "
                "from there."
            )
        return (
            "Restore it from a copy, or image it again on purpose with "
            f"`smartem retake DIR {tile.parent.name}/{tile.stem}`."
        )

    def replaced_tiles(self, mosaic: str) -> list[Path]:
        return sorted((self.root / mosaic / "replaced").glob("*.tif"))

    def set_aside(self, mosaic: str, tile: str) -> None:
        """Make room for a retake, and keep the old scans."""
        self.note_unjournalled(mosaic)
        self.mosaic_path(mosaic).unlink(missing_ok=True)
        kept = self.root / mosaic / "replaced" / f"{tile}.{len(self.replaced_tiles(mosaic))}.tif"
        kept.parent.mkdir(parents=True, exist_ok=True)
        if self.tile_path(mosaic, tile).exists():
            self.tile_path(mosaic, tile).rename(kept)
        self.note(section=mosaic, tile=tile, set_aside=True)

    def committed_tiles(self, mosaic: str) -> set[str]:
        """Those that have been imaged, whether their files are here or not."""
        names = self.tile_names(mosaic) | self._journalled().get(mosaic, set())
        if self.mosaic_path(mosaic).exists():
            names |= {tile.name for tile in self.read_mosaic(mosaic).tiles}
        return names

    def absent_tiles(self, entry: MosaicEntry) -> list[Path]:
        """The files of committed tiles that have left raw/, or have not arrived in a copy yet."""
        if len(present := self.tile_names(entry.name)) >= entry.tiles:
            return []
        absent = self.committed_tiles(entry.name) - present
        return [self.tile_path(entry.name, tile) for tile in sorted(absent)]

    def last_instrument(self, mosaic: str) -> dict[str, Any]:
        """As the journal describes it at the mosaic's latest visit."""
        visits = [e for e in self.journal() if e["section"] == mosaic and "instrument" in e]
        return dict(visits[-1]["instrument"]) if visits else {}

    def note_unjournalled(self, mosaic: str) -> None:
        """A kill can come between a tile and its line, and a copy can lack the journal."""
        for tile in sorted(self.committed_tiles(mosaic) - self._journalled().get(mosaic, set())):
            self.note(section=mosaic, tile=tile)

    def _journalled(self) -> dict[str, set[str]]:
        return _journalled_tiles(self, file_stamp(self.root / "journal.jsonl"))

    def note(self, **event: Any) -> None:
        """Add a line to the journal, which outlives the tiles and holds what the clock showed."""
        path = self.root / "journal.jsonl"
        try:
            line = json.dumps({"format_version": 1, "time": time.time(), **event})
            with path.open("ab+") as journal:
                journal.seek(max(journal.tell() - 1, 0))
                after_half_a_line = journal.read(1) not in (b"", b"\n")
                journal.write(b"\n" * after_half_a_line + f"{line}\n".encode())
        except OSError as error:
            raise SmartEMError(
                f"{path}: cannot be written ({error.strerror}). Check free space and permissions."
            ) from error

    def journal(self) -> Iterator[dict[str, Any]]:
        with suppress(FileNotFoundError), (self.root / "journal.jsonl").open("rb") as journal:
            for line in journal:
                with suppress(ValueError):  # A kill can leave half a line.
                    yield json.loads(line)


@lru_cache(maxsize=1)
def _journalled_tiles(raw: RawStore, _stamp: object) -> dict[str, set[str]]:
    tiles: dict[str, set[str]] = {}
    for event in raw.journal():
        names = tiles.setdefault(event["section"], set())
        (names.discard if event.get("set_aside") else names.add)(event["tile"])
    return tiles
