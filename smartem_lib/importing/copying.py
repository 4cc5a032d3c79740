"""Filling raw/ from a surveyed source. An interrupted import goes on from the tiles it has."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.config.analysis import Compute
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_disk_space, value_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import progress
from smartem_lib.core.workers import Workers
from smartem_lib.importing.survey import Survey
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.nets.borders import Polarity
from smartem_lib.readers.layouts.source import SourceTile
from smartem_lib.readers.links import link_to, note_source
from smartem_lib.store.raw import AcquisitionRecord, MosaicEntry, MosaicRecord, RawStore, TileRecord
from smartem_lib.store.scans import Rescan, TileScans
from smartem_lib.store.tile_file import read_tile, read_tile_record, write_tile

_MAX_SIDE_PX = 4096
_PIECE_OVERLAP_PX = 192
# Fusion needs only the ratio, so the reference's defaults stand in for unknown dwells.
_NOMINAL_DWELLS_NS = 50.0, 500.0
_TILES_PER_CORE_AND_BATCH = 16
_POLARITY_TILES = 12
# Starting workers takes as long as copying this much.
_LEAST_PARALLEL_PX = 300e6


def copy_into(
    raw: RawStore, survey: Survey, cores: int, linked_to: Path | None, given: Sequence[str] | None
) -> None:
    """With `linked_to`, the folder that holds the source, the scans stay where they are.

    `given` names what comes with an aligned stack, and is None for any other source.
    """
    description = _describe(survey, bool(linked_to), given)
    if raw.read_acquisition() not in (None, description):
        raise SmartEMError(f"{raw.root}: holds other scans. Import into a new folder.")
    pending = [entry for entry in description.sections if not raw.is_finished(entry)]
    pixels = sum(entry.pixels for entry in pending)
    if linked_to:
        note_source(raw.root, linked_to)
    else:
        first = next(iter(survey.sections.values()))[0].page
        check_disk_space(raw.root, pixels * next(first.read_parts([Box.of((1, 1))])).itemsize)
    raw.write_acquisition(description)
    copier, polarity = _Copier(raw, survey.dwells_ns, linked_to), Polarity()
    for entry in description.sections:
        if raw.is_finished(entry):
            polarity.evidence += 1 if raw.read_mosaic(entry.name).bright_membranes else -1
    batches = list(_batches(pending, cores * _TILES_PER_CORE_AND_BATCH))
    with DaskWorkers(Compute(), cores if pixels >= _LEAST_PARALLEL_PX else 1) as workers:
        for batch in progress(batches, "import, in batches of sections", len(batches)):
            _copy_batch(copier, survey, batch, polarity, workers)


def _batches(entries: Sequence[MosaicEntry], least_tiles: int) -> Iterator[list[str]]:
    """A section's regions and its overview stay together."""
    batch: list[MosaicEntry] = []
    for entry in entries:
        is_full = sum(own.tiles for own in batch) >= least_tiles
        if is_full and (entry.z is None or entry.z != batch[-1].z):
            yield [own.name for own in batch]
            batch = []
        batch.append(entry)
    if batch:
        yield [own.name for own in batch]


def _copy_batch(
    copier: "_Copier", survey: Survey, names: Sequence[str], so_far: Polarity, workers: Workers
) -> None:
    work = []
    for name in names:
        origin = np.min([tile.box.origin for tile in survey.sections[name]], axis=0)
        work += [
            (name, t.moved_to(*t.box.origin - origin), list(_pieces(t)))
            for t in survey.sections[name]
        ]
    records: dict[str, list[TileRecord]] = {name: [] for name in names}
    for (name, *_), own in zip(
        work, workers.stream(copier.copy, work, f"import {names[0]}"), strict=True
    ):
        records[name] += own
    # Only fine pixels tell whether membranes are bright.
    fine = [name for name in names if survey.parts[name].region != OVERVIEW]
    looks = [(name, records[name], survey.parts[name].pixel_nm) for name in fine]
    evidence = dict(zip(fine, workers.map(copier.polarity, looks, "polarity"), strict=True))
    so_far.evidence += sum(np.sign(list(evidence.values())))
    for name in names:
        part = survey.parts[name]
        same_z = sum(own for other, own in evidence.items() if survey.parts[other].z == part.z)
        copier.raw.write_mosaic(
            MosaicRecord(
                name=name,
                index=part.z,
                region=part.region or None,
                pixel_nm=part.pixel_nm,
                bright_membranes=bool((evidence.get(name) or same_z or so_far.evidence) > 0),
                tiles=records[name],
            )
        )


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


def _describe(survey: Survey, is_linked: bool, given: Sequence[str] | None) -> AcquisitionRecord:
    entries, is_multiresolution = [], any(part.region for part in survey.parts.values())
    for number, (name, tiles) in enumerate(survey.sections.items()):
        areas, part = [box.area for tile in tiles for _, box in _pieces(tile)], survey.parts[name]
        files = [
            (
                tile.page.name,
                tile.page.path.stat().st_size,
                tile.box,
                *filter(None, [tile.page.channel]),
            )
            for tile in tiles
        ]
        entries.append(
            MosaicEntry(
                name=name,
                tiles=len(areas),
                pixels=sum(areas),
                geometry=value_digest(files)[:16],
                region=part.region or None,
                z=part.z if is_multiresolution or part.z != number else None,
            )
        )
    how: dict[str, Any] = {"layout": survey.layout} | ({"linked": True} if is_linked else {})
    if given is not None:
        how["aligned_with"] = list(given)
    if next(iter(survey.sections.values()))[0].page.header().rows_run_up:
        how["rows"] = "bottom up"  # So that no import which mirrored them is continued.
    settings = {
        "microscope": {"driver": "none"},
        "import": how,
        "imaging": {"pixel_nm": survey.pixel_nm},
    }
    overview_nm = max(p.pixel_nm for p in survey.parts.values()) if is_multiresolution else None
    return AcquisitionRecord(settings=settings, sections=entries, overview_nm=overview_nm)


@dataclass(frozen=True)
class _Copier:
    raw: RawStore
    dwells_ns: tuple[float | None, float | None]
    linked_to: Path | None

    def copy(self, work: tuple[str, SourceTile, list[tuple[str, Box]]]) -> list[TileRecord]:
        section, tile, pieces = work
        paths = {name: self.raw.tile_path(section, name) for name, _ in pieces}
        if missing := {name: box for name, box in pieces if not paths[name].exists()}:
            parts = (
                page.read_parts(list(missing.values()))
                for page in (tile.page, *(tile.rescan or ()))
            )
            for (name, box), *images in zip(missing.items(), *parts, strict=True):
                scans, beam_seconds = self._scans(tile, images)
                record = TileRecord(
                    name=name,
                    box=box.shift(*tile.box.origin),
                    beam_seconds=beam_seconds,
                    rescanned_share=float(scans.rescans[0].mask.mean()) if scans.rescans else 0.0,
                )
                link = link_to(tile.page, box, self.linked_to) if self.linked_to else None
                write_tile(paths[name], scans, record, link)
        return [read_tile_record(path) for path in paths.values()]

    def polarity(self, work: tuple[str, list[TileRecord], float]) -> float:
        """Tiles are tried from the middle outward, where tissue is likeliest."""
        section, tiles, pixel_nm = work
        middle, polarity = np.mean([tile.box.centre for tile in tiles], axis=0), Polarity()
        tiles = sorted(tiles, key=lambda tile: float(np.linalg.norm(tile.box.centre - middle)))
        for tile in tiles[:: -(-len(tiles) // _POLARITY_TILES)]:
            if not polarity.is_settled:
                path = self.raw.tile_path(section, tile.name)
                polarity.observe(read_tile(path).scan, pixel_nm)
        return polarity.evidence

    def _scans(self, tile: SourceTile, images: list[np.ndarray]) -> tuple[TileScans, float | None]:
        scan_ns, rescan_ns = self.dwells_ns[0] or tile.page.header().dwell_ns, self.dwells_ns[1]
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
