"""Scoring a simulated run against what the simulator knows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box, Warp, apply_affine, fit_rigid
from smartem_lib.core.resample import NODE_SPACING_PX, interpolate, movable, pixel_map
from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montages
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.simulate.truth import Truth
from smartem_lib.store.tables import write_parts
from smartem_lib.store.volume import Volume, pieces_of
from smartem_lib.wafer.grid import Mosaic

_SAMPLES = (24, 24)


@dataclass(frozen=True)
class TrueMosaic:
    """Leads from the volume frame, through our transforms, to the place in the specimen."""

    truth: Truth
    planned: Mosaic
    z: int
    alignment: Warp
    stitched_to_true: np.ndarray
    stitch_errors_px: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        in_section = apply_affine(self.stitched_to_true, self.alignment(points))
        return self.truth.section_to_specimen(self.planned)(in_section)


def true_mosaics(truth: Truth, plan: Sequence[Mosaic], montages: Montages) -> list[TrueMosaic]:
    by_name, mosaics = {mosaic.name: mosaic for mosaic in plan}, []
    for montage in montages:
        planned, tiles = by_name[montage.mosaic.name], montage.tiles
        points = Box.of(planned.tile_shape).lattice(3, 3).reshape(-1, 2)
        stitched = np.concatenate([tile.to_section(points) for tile in tiles])
        true = np.concatenate(
            [points + truth.tile_origin(planned, t.ref.box.centre) for t in tiles]
        )
        rigid = fit_rigid(stitched, true)
        errors_px = np.linalg.norm(apply_affine(rigid, stitched) - true, axis=1)
        mosaics.append(
            TrueMosaic(
                truth,
                planned,
                montage.mosaic.index,
                montages.to_section(planned.name),
                rigid,
                errors_px,
            )
        )
    return mosaics


def specimen_positions_px(mosaics: Sequence[TrueMosaic], frame: Box) -> np.ndarray:
    """(section, point, 2): what each section shows at the same points of the volume."""
    points = frame.grow(-min(frame.shape) // 10).lattice(*_SAMPLES).reshape(-1, 2)
    scale = mosaics[0].truth.specimen.pixel_nm / mosaics[0].planned.pixel_nm
    return np.array([mosaic(points) for mosaic in mosaics]) * scale


def disagreement_px(positions: np.ndarray) -> float:
    """The median distance from where the stack as a whole shows a point. Shear counts in full."""
    return float(np.median(np.linalg.norm(positions - positions.mean(axis=0), axis=-1)))


def compare_with_truth(
    mosaics: Sequence[TrueMosaic],
    supervoxels: Volume,
    overviews: Sequence[TrueMosaic],
    overview: Volume | None,
    out: Path,
    workers: Workers,
) -> dict[str, float]:
    """Store the supervoxels' overlaps with the true neurons, and return the registration errors."""
    write_parts(out, _overlaps_by_plane(supervoxels, mosaics, workers))
    errors = {
        "stitch_error_px": float(np.median(np.concatenate([s.stitch_errors_px for s in mosaics])))
    }
    aligned, frame = mosaics, supervoxels
    if overview:
        aligned, frame = overviews, overview
        errors_px = [
            _region_errors_px(region, aligned, supervoxels.voxel_nm[1]) for region in mosaics
        ]
        errors["region_error_overview_px"] = float(np.median(errors_px))
        errors["worst_region_error_overview_px"] = float(np.median(errors_px, axis=1).max())
    if len(aligned) > 1:
        errors["align_error_px"] = disagreement_px(specimen_positions_px(aligned, frame.box()))
    return errors


def _overlaps_by_plane(
    supervoxels: Volume, mosaics: Sequence[TrueMosaic], workers: Workers
) -> Iterator[pd.DataFrame]:
    blocks = [
        (replace(mosaic, alignment=mosaic.alignment.cropped(box.grow(3 * NODE_SPACING_PX))), box)
        for mosaic in (replace(mosaic, stitch_errors_px=np.empty(0)) for mosaic in mosaics)
        for box in pieces_of(supervoxels.filled_blocks([mosaic.z]))
    ]
    found = zip(
        blocks, workers.stream(partial(_label_overlaps, supervoxels), blocks, "truth"), strict=True
    )
    for _, in_plane in groupby(found, lambda pair: pair[0][0].z):
        yield add_up((table for _, table in in_plane), ["label", "id"])


def _region_errors_px(
    region: TrueMosaic, overviews: Sequence[TrueMosaic], fine_nm: float
) -> np.ndarray:
    """How far apart in the specimen are the places that it and the nearest overview show."""
    overview = min(overviews, key=lambda other: abs(other.planned.index - region.planned.index))
    points = region.alignment.inverse(region.planned.box.lattice(*_SAMPLES).reshape(-1, 2))
    overview_nm = overview.planned.pixel_nm
    gaps = region(points) - overview((points + 0.5) * fine_nm / overview_nm - 0.5)
    return np.asarray(np.linalg.norm(gaps, axis=1) * region.truth.specimen.pixel_nm / overview_nm)


def _label_overlaps(supervoxels: Volume, block: tuple[TrueMosaic, Box]) -> pd.DataFrame:
    mosaic, box = block
    ids = supervoxels.read(mosaic.z, box)
    if mosaic.planned.region:
        # Another region may reach into this block.
        in_section, corner = pixel_map(mosaic.alignment, box)
        reach = np.array(mosaic.planned.box.shape) / 2
        ids *= (np.abs(in_section + corner.origin - mosaic.planned.box.centre) < reach).all(axis=-1)
    positions, source = pixel_map(mosaic, box)
    true = mosaic.truth.specimen.labels(mosaic.planned.index, source)
    labels = interpolate(movable(true), positions, cv2.INTER_NEAREST).view(true.dtype)
    return tally({"label": labels, "id": ids})
