"""Stitching and alignment on real data, and their cost against FEABAS called directly."""

import tempfile
import time
from pathlib import Path

import cv2
import numpy as np

from benchmarks.common import (
    alignment_of,
    make_project,
    montage_of,
    options,
    register,
    report,
    stitch,
    true_places,
)
from smartem_lib.cli.main import main as smartem
from smartem_lib.core.resample import interpolate, nearest
from smartem_lib.core.workers import Workers
from smartem_lib.metrics.truth import disagreement_px, specimen_positions_px
from smartem_lib.operate.acquisition import acquire
from smartem_lib.project.folder import Project
from smartem_lib.project.new import specimen_values
from smartem_lib.readers.images import Page
from smartem_lib.register import engine
from smartem_lib.register.filters import band_pass
from smartem_lib.store.pictures import write_image

FOLD_PIXEL_NM = 50


def feabas_seconds(tiles, boxes, out):
    """FEABAS's own sequence, with the settings of its stitching script."""
    from feabas.stitcher import MontageRenderer

    started = time.perf_counter()
    corners = [(box.left, box.top, box.right, box.bottom) for box in boxes]
    stitcher = engine.Stitcher([str(path) for path in tiles], np.array(corners), resolution=4)
    matcher = {"conf_thresh": 0.33, "sigma": 2.5, "coarse_downsample": 0.5}
    stitcher.dispatch_matchers(
        num_workers=1, margin=100, min_overlap_width=25, matcher_config=matcher
    )
    stitcher.initialize_meshes([100, 300])
    stitcher.optimize_translation(target_gear=engine.FIXED, residue_threshold=0.5)
    stitcher.optimize_elastic(
        target_gear=engine.MOVING, tol=1e-4, residue_mode="huber", residue_len=3
    )
    stitcher.normalize_coordinates(rotation_threshold=0.5, offset=[1, 1])
    stitcher.connect_isolated_subsystem()
    out.mkdir()
    MontageRenderer.from_stitcher(stitcher).render_one_section(
        str(out / "section"),
        meta_name=str(out / "metadata.txt"),
        driver="image",
        tile_size=[2048, 2048],
    )
    return time.perf_counter() - started


def against_feabas(folder):
    project = make_project(folder / "project", {"wafer": {"sections": 1, "grid": "3x3"}})
    acquire(project)
    started = time.perf_counter()
    stitch(project)
    montage = montage_of(project, "s0000")
    montage.write_picture(folder / "montage.ome.zarr", 1, 30, 2048, Workers())
    ours_s = time.perf_counter() - started
    paths = [folder / "tiles" / f"{tile.ref.name}.bmp" for tile in montage.tiles]
    for path, tile in zip(paths, montage.tiles, strict=True):
        write_image(path, tile.displayed(tile.ref.fused().image).astype(np.uint8))
    direct_s = feabas_seconds(paths, [tile.ref.box for tile in montage.tiles], folder / "direct")
    return {"seconds": ours_s, "feabas_seconds": direct_s, "time_ratio": ours_s / direct_s}


def tile_grid(data, folder):
    smartem(["import", str(data / "tile-grid"), str(folder), "--pixel-nm", "4", "--overlap", "0.1"])
    seams = stitch(Project.open(folder))
    return {
        "seams": len(seams),
        "unmatched_seams": int((~seams.matched).sum()),
        "seam_residual_px": float(seams.residual_px.median()),
    }


def fold(data, folder, picture):
    """The two sections' correlation on each side of the fold, before and after alignment."""
    pair = [Page(data / "folded-section" / f"section_{z}.png").read() for z in (0, 1)]
    mask = Page(data / "folded-section" / "fold_mask.png").read() > 0
    mask = mask if mask.mean() < 0.5 else ~mask
    for z, image in enumerate(pair):
        write_image(folder / "stack" / f"{z}.png", image)
    write_image(folder / "folds" / "1.png", mask * np.uint8(255))
    smartem(
        ["import", str(folder / "stack"), str(folder / "project"), "--pixel-nm", str(FOLD_PIXEL_NM)]
    )
    project = Project.open(folder / "project", {"align": {"fold_masks": str(folder / "folds")}})
    frame, quality = register(project)
    positions = [
        alignment_of(project, name)(frame.lattice(*frame.shape)).astype(np.float32) for name in "01"
    ]
    aligned = list(map(interpolate, pair, positions))
    inside = np.logical_and.reduce(
        [((p >= 0) & (p < image.shape)).all(-1) for p, image in zip(positions, pair, strict=True)]
    )
    _, sides = cv2.connectedComponents((~mask).view(np.uint8))
    if picture:
        write_image(
            Path(picture), np.dstack([aligned[0], aligned[1], aligned[0]]) * inside[..., None]
        )

    def correlation(images, where):
        return float(np.corrcoef(*(band_pass(image, 2)[where] for image in images))[0, 1])

    return {
        "residual_px": float(quality.residual_px[1]),
        "sides": [
            {
                "before": correlation(pair, sides == side),
                "after": correlation(aligned, inside & (nearest(sides, positions[1]) == side)),
            }
            for side in np.argsort(np.bincount(sides[sides > 0]))[-2:]
        ],
    }


def source_offset(data, folder):
    """The published stack has offsets of its own. Aligning it unmoved shows them."""
    values = specimen_values(data / "mouse-cortex" / "test" / "images", None, None)
    still = {"section_rotation_deg": 0, "section_shift_nm": 0, "section_warp_nm": 0}
    moves = {}
    for name, simulator in (("moved", {}), ("still", still)):
        project = make_project(
            folder / name,
            values,
            {
                "imaging": {"pixel_nm": 6, "scan_dwell_ns": 75, "rescan_rate": 0},
                "simulator": simulator,
            },
        )
        acquire(project)
        frame, _ = register(project)
        places = true_places(project, [f"s{z:04d}" for z in range(32)])
        positions = specimen_positions_px(places, frame)
        moves[name] = positions - positions.mean(axis=0)
    return {
        "align_error_px": disagreement_px(moves["moved"]),
        "source_offset_px": disagreement_px(moves["still"]),
        "error_without_source_offset_px": disagreement_px(moves["moved"] - moves["still"]),
    }


if __name__ == "__main__":
    chosen = options(__doc__, parts=["feabas", "tile_grid", "fold", "mouse"], picture="")
    parts = {
        "feabas": against_feabas,
        "tile_grid": lambda folder: tile_grid(chosen.data, folder),
        "fold": lambda folder: fold(chosen.data, folder, chosen.picture),
        "mouse": lambda folder: source_offset(chosen.data, folder),
    }
    with tempfile.TemporaryDirectory() as scratch:
        report({name: parts[name](Path(scratch) / name) for name in chosen.parts})
