"""Copying a source into a new project. The source is only read."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.config import Config, build_config
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_disk_space, value_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log, progress
from smartem_lib.core.text import natural_key
from smartem_lib.nets.borders import Polarity
from smartem_lib.pipeline.importing_fields import import_fields
from smartem_lib.readers.layouts.detect import detect
from smartem_lib.readers.layouts.source import Hints, Part, Sections, SourceTile
from smartem_lib.readers.multidwell import is_multidwell
from smartem_lib.readers.srois.sroi import default_name, is_valid_name
from smartem_lib.register.readings import choose_reading
from smartem_lib.store.raw import (
    AcquisitionRecord,
    MosaicEntry,
    MosaicRecord,
    RawStore,
    TileRecord,
)
from smartem_lib.store.scans import Rescan, TileScans
from smartem_lib.store.tile_file import read_tile_record, write_tile

_MIN_SIDE_PX = 64
_MAX_SIDE_PX = 4096
_MAX_SECTION_PX = 2_000_000
_PIECE_OVERLAP_PX = 192
# Fusion needs only the ratio, so the reference's defaults stand in for unknown dwells.
_NOMINAL_DWELLS_NS = 50.0, 500.0


def import_source(
    path: Path, folder: Path, hints: Hints, layout: str | None, options: Mapping[str, Any]
) -> Config:
    """Fill `folder`/raw, and return the config for it. An interrupted import resumes."""
    if (folder / "config.yaml").exists():
        raise SmartEMError(f"{folder}: is a project already. Import into a new folder.")
    if folder.resolve().is_relative_to(path.resolve()):
        raise SmartEMError(
            f"{folder}: lies inside the source, which is never changed. Choose a folder outside it."
        )
    if not layout and not options and is_multidwell(path):
        return _import_calibration(path, folder, hints)
    layout, source = detect(path, hints, layout, options)
    sections = _checked(choose_reading(path, source))
    if parts := source.parts:
        order = sorted(sections, key=lambda name: (parts[name].z, parts[name].region == OVERVIEW))
        sections = {name: sections[name] for name in order}
    pixel_nm = hints.pixel_nm or source.pixel_nm or _pixel_nm_from_headers(path, sections)
    section_nm = hints.section_nm or source.section_nm
    config = build_config(_settings(pixel_nm, section_nm), str(path))
    if not section_nm and len(sections) > 1:
        log.warning(
            "Section thickness is taken as %g nm; set wafer.section_nm if not.",
            config.wafer.section_nm,
        )

    raw = RawStore(folder / "raw")
    description = _describe(layout, sections, pixel_nm, parts)
    if raw.read_acquisition() not in (None, description):
        raise SmartEMError(f"{raw.root}: holds other scans. Import into a new folder.")
    check_disk_space(raw.root, 2 * sum(entry.pixels for entry in description.sections))
    raw.write_acquisition(description)
    dwells_ns = (
        hints.scan_dwell_ns or source.dwells_ns[0],
        hints.rescan_dwell_ns or source.dwells_ns[1],
    )
    copier, polarity = _Copier(raw, dwells_ns), Polarity()
    places = {name: parts.get(name) or Part(z, "", pixel_nm) for z, name in enumerate(sections)}
    # Only fine pixels tell whether membranes are bright.
    fine_first = sorted(sections, key=lambda name: places[name].region == OVERVIEW)
    for name in progress(fine_first, "import", len(sections)):
        polarity = polarity if places[name].region == OVERVIEW else Polarity()
        copier.copy_section(name, places[name], sections[name], polarity)
    log.info(
        "Imported %d tiles of %d sections (%s layout, %g nm).",
        sum(map(len, sections.values())),
        len({part.z for part in places.values()}),
        layout,
        pixel_nm,
    )
    return config


def _import_calibration(path: Path, folder: Path, hints: Hints) -> Config:
    hints.refuse("calibration fields", "overlap", "order", "scan_dwell_ns", "rescan_dwell_ns")
    if not hints.pixel_nm:
        raise SmartEMError(f"{path}: the files do not give the pixel size. Pass --pixel-nm.")
    values = _settings(hints.pixel_nm, hints.section_nm) | import_fields(
        path, folder, hints.pixel_nm
    )
    return build_config(values, str(path))


def _settings(pixel_nm: float, section_nm: float | None) -> dict[str, Any]:
    wafer = {"section_nm": section_nm} if section_nm else {}
    return {"microscope": {"driver": "none"}, "imaging": {"pixel_nm": pixel_nm}, "wafer": wafer}


def _checked(sections: Sections) -> Sections:
    """In natural order, under names that can be those of folders."""
    names = sorted(sections, key=natural_key)
    usable = all(map(is_valid_name, names)) and len({name.casefold() for name in names}) == len(
        names
    )
    for name, tiles in sections.items():
        for tile in tiles:
            if min(tile.box.shape) < _MIN_SIDE_PX:
                raise SmartEMError(
                    f"{tile.page.path}: is under {_MIN_SIDE_PX} px a side. Move it away."
                )
        if len({tile.name.casefold() for tile in tiles}) < len(tiles):
            raise SmartEMError(f"Section {name}: two tiles have the same file name. Rename one.")
        if np.ptp([tile.box.origin for tile in tiles], axis=0).max() > _MAX_SECTION_PX:
            raise SmartEMError(
                f"Section {name}: spans over {_MAX_SECTION_PX:,} px. Check its positions' unit."
            )
    return {
        name if usable else default_name(index): sections[name] for index, name in enumerate(names)
    }


def _pixel_nm_from_headers(path: Path, sections: Sections) -> float:
    widths_m = [
        tiles[0].page.fei_header().get("Scan", {}).get("PixelWidth") for tiles in sections.values()
    ]
    if not all(isinstance(width, float) for width in widths_m):
        raise SmartEMError(f"{path}: the files do not give the pixel size. Pass --pixel-nm.")
    sizes = sorted({round((width or 0) * 1e9, 4) for width in widths_m})
    if sizes[-1] > 1.01 * sizes[0]:
        raise SmartEMError(
            f"{path}: pixel sizes differ ({sizes} nm). Import each into its own project."
        )
    return float(sizes[0])


def _pieces(tile: SourceTile) -> Iterator[tuple[str, Box]]:
    """Very large tiles are stored as overlapping pieces, so that every later task stays small."""
    starts, shape = [], []
    for side in tile.box.shape:
        count = (
            math.ceil((side - _PIECE_OVERLAP_PX) / (_MAX_SIDE_PX - _PIECE_OVERLAP_PX))
            if side > _MAX_SIDE_PX
            else 1
        )
        shape.append(math.ceil((side + (count - 1) * _PIECE_OVERLAP_PX) / count))
        starts.append(np.linspace(0, side - shape[-1], count).astype(int).tolist())
    for row, top in enumerate(starts[0]):
        for column, left in enumerate(starts[1]):
            suffix = "" if tuple(shape) == tile.box.shape else f"_p{row}-{column}"
            yield tile.name + suffix, Box.of(shape, top, left)


def _describe(
    layout: str, sections: Sections, pixel_nm: float, parts: dict[str, Part]
) -> AcquisitionRecord:
    entries = []
    for name, tiles in sections.items():
        areas = [box.area for tile in tiles for _, box in _pieces(tile)]
        files = [(tile.page.name, tile.page.path.stat().st_size, tile.box) for tile in tiles]
        place = {"z": parts[name].z, "region": parts[name].region} if parts else {}
        entries.append(
            MosaicEntry(
                name=name,
                tiles=len(areas),
                pixels=sum(areas),
                geometry=value_digest(files)[:16],
                **place,
            )
        )
    settings = {
        "microscope": {"driver": "none"},
        "import": {"layout": layout},
        "imaging": {"pixel_nm": pixel_nm},
    }
    overview_nm = max((part.pixel_nm for part in parts.values()), default=None)
    return AcquisitionRecord(settings=settings, sections=entries, overview_nm=overview_nm)


@dataclass(frozen=True)
class _Copier:
    raw: RawStore
    dwells_ns: tuple[float | None, float | None]

    def copy_section(
        self, name: str, part: Part, tiles: list[SourceTile], polarity: Polarity
    ) -> None:
        records = []
        origin = np.min([tile.box.origin for tile in tiles], axis=0)
        for tile in progress(tiles, f"import {name}", len(tiles)):
            images = [page.read() for page in (tile.page, *(tile.rescan or ()))]
            for piece, box in _pieces(tile):
                scans, beam_seconds = self._scans(
                    tile, [np.ascontiguousarray(image[box.slices]) for image in images]
                )
                if part.region != OVERVIEW:
                    polarity.observe(scans.scan, part.pixel_nm)
                share = float(scans.rescans[0].mask.mean()) if scans.rescans else 0.0
                placed = box.shift(*tile.box.origin - origin)
                record = TileRecord(
                    name=piece, box=placed, beam_seconds=beam_seconds, rescanned_share=share
                )
                path = self.raw.tile_path(name, piece)
                records.append(
                    read_tile_record(path) if path.exists() else write_tile(path, scans, record)
                )
        self.raw.write_mosaic(
            MosaicRecord(
                name=name,
                index=part.z,
                region=part.region or None,
                pixel_nm=part.pixel_nm,
                bright_membranes=polarity.bright,
                tiles=records,
            )
        )

    def _scans(self, tile: SourceTile, images: list[np.ndarray]) -> tuple[TileScans, float | None]:
        in_header_s = tile.page.fei_header().get("Scan", {}).get("Dwelltime")
        scan_ns, rescan_ns = (
            self.dwells_ns[0] or (in_header_s * 1e9 if in_header_s else None),
            self.dwells_ns[1],
        )
        scans = TileScans(images[0], scan_ns or _NOMINAL_DWELLS_NS[0], substitute=True)
        beam_ns = scan_ns and scan_ns * images[0].size
        if tile.rescan:
            values, mask = images[1], images[2] > 0
            dwell_ns = rescan_ns or _NOMINAL_DWELLS_NS[1]
            offset = measure_offset(images[0], values, mask, Imaging().max_offset_px) or (0, 0)
            scans.rescans.append(
                Rescan(values, mask, dwell_ns, offset, dwell_ns < Imaging().edge_artefact_below_ns)
            )
            beam_ns = beam_ns and rescan_ns and beam_ns + rescan_ns * int(mask.sum())
        return scans, beam_ns and beam_ns * 1e-9
