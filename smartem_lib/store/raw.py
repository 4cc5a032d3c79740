"""The layout and records of raw/, which is the only thing that analysis reads of an acquisition."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record, value_digest, write_record
from smartem_lib.core.geometry import Box

CALIBRATION = "_calibration"
"""Calibration fields are stored like a section of this name, which no real section can have."""

_VERSION_WITH_REGIONS = 2
Record = TypeVar("Record", bound=BaseModel)


def mosaic_name(section: str, region: str) -> str:
    """In a multi-resolution project, the overview and each region are stored like a section."""
    return f"{section}+{region}"


class TileRecord(BaseModel):
    name: str
    box: Box
    """Its planned place in the section frame."""
    beam_seconds: float | None = None
    """None for imported tiles whose dwell is not known."""
    wall_seconds: float | None = None
    rescanned_share: float = 0.0
    flags: list[str] = []
    carry: dict[str, Any] = {}
    """What the acquisition knew after this tile, so that it can resume from here."""
    sha256: str = ""


class SectionRecord(BaseModel):
    name: str
    index: int
    pixel_nm: float
    bright_membranes: bool
    tiles: list[TileRecord]
    region: str | None = None
    corner_nm: tuple[float, ...] | None = None
    """Where a region's first pixel was planned, as (y, x) from the overview's."""

    @property
    def digest(self) -> str:
        return value_digest([tile.sha256 for tile in self.tiles])


class SectionEntry(BaseModel):
    name: str
    tiles: int
    pixels: int
    geometry: str = ""
    """A digest of where and how the section is imaged."""
    region: str | None = None
    z: int | None = None
    """Without regions, this is the place in the list."""


class AcquisitionRecord(BaseModel):
    settings: dict[str, Any]
    sections: list[SectionEntry]
    overview_nm: float | None = None
    """The overview's pixel size, in a multi-resolution project."""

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

    def tile_path(self, section: str, tile: str) -> Path:
        return self.root / section / f"{tile}.tif"

    def tile_names(self, section: str) -> set[str]:
        return {path.stem for path in (self.root / section).glob("[!.]*.tif")}

    def section_path(self, section: str) -> Path:
        return self.root / section / "section.json"

    def read_section(self, section: str) -> SectionRecord:
        return _load(self.section_path(section), SectionRecord)

    def write_section(self, record: SectionRecord) -> None:
        path = self.section_path(record.name)
        tiles = [tile.model_copy(update={"carry": {}}) for tile in record.tiles]
        if not path.exists() or self.read_section(record.name) != record.model_copy(
            update={"tiles": tiles}
        ):
            content = record.model_dump(mode="json", exclude={"tiles": {"__all__": {"carry"}}})
            write_record(path, content, _VERSION_WITH_REGIONS if record.region else 1)

    def is_finished(self, entry: SectionEntry) -> bool:
        """The record is written last, but a copy in progress may bring it before the tiles."""
        name = entry.name
        return self.section_path(name).exists() and len(self.tile_names(name)) >= entry.tiles

    def read_acquisition(self) -> AcquisitionRecord | None:
        path = self.root / "acquisition.json"
        return _load(path, AcquisitionRecord) if path.exists() else None

    def write_acquisition(self, record: AcquisitionRecord) -> None:
        if record != self.read_acquisition():
            version = _VERSION_WITH_REGIONS if record.overview_nm else 1
            write_record(self.root / "acquisition.json", record.model_dump(mode="json"), version)

    def replaced_tiles(self, section: str) -> list[Path]:
        return sorted((self.root / section / "replaced").glob("*.tif"))

    def set_aside(self, section: str, tile: str) -> None:
        """Make room for a retake, and keep the old scans."""
        self.section_path(section).unlink(missing_ok=True)
        kept = self.root / section / "replaced" / f"{tile}.{len(self.replaced_tiles(section))}.tif"
        kept.parent.mkdir(exist_ok=True)
        if self.tile_path(section, tile).exists():
            self.tile_path(section, tile).rename(kept)
        else:
            kept.touch()  # The count of these files is what tells the analysis to rerun.

    def note(self, **event: Any) -> None:
        """Add a line to the journal, which holds all that depends on the clock."""
        path = self.root / "journal.jsonl"
        try:
            with path.open("a", encoding="utf-8") as journal:
                print(json.dumps({"format_version": 1, "time": time.time(), **event}), file=journal)
        except OSError as error:
            raise SmartEMError(
                f"{path}: cannot be written ({error.strerror}). Check free space and permissions."
            ) from error

    def journal(self) -> Iterator[dict[str, Any]]:
        with suppress(FileNotFoundError), (self.root / "journal.jsonl").open("rb") as journal:
            for line in journal:
                with suppress(ValueError):  # A kill can leave half a line.
                    yield json.loads(line)
