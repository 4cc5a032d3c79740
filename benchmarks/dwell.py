"""The dwell that acquisition chooses on six simulated microscopes, and what it costs in quality.

Each cortex section is one tile at 4 nm, laid true so that the labels fit. The dwell that would have
been enough is read off a smooth curve through uniform scans on the same microscope.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import make_project, options, read_stack, report
from benchmarks.tissues import SCORED_FRAMES, detector_frames
from smartem_lib.config.analysis import Compute
from smartem_lib.core.resample import resize_labels
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.operate.acquisition import acquire
from smartem_lib.operate.knowledge import recorded_choice
from smartem_lib.operate.status import estimate_project
from smartem_lib.planning.quality import Curve
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.simulate.noise import add_noise
from smartem_lib.store.tile_file import read_tile

SOURCE_NM, PIXEL_NM = 6, 4
ALLOWED_VI = 0.015
FIXED_NS, CONVENTIONAL_NS = 300, 1000
LADDER_NS = (25, 50, 100, 200, FIXED_NS, 500, CONVENTIONAL_NS)
STRIPES_AT_NS = 75
LAID_TRUE = dict.fromkeys(
    ["stage_error_nm", "section_rotation_deg", "section_shift_nm", "section_warp_nm"], 0
)


def microscopes(frames, sections):
    return {
        "quiet": {"noise_level": 200},
        "ours": {},
        "noisy": {"noise_level": 1000},
        "stripes": {"noise_frames": str(frames)},
        "floor": {"noise_floor": 30},
        "fading": {"contrast_halves_after": max(sections - 1, 1)},
    }


def profiles_in(source):
    return list(map(scored_profiles, read_stack(source / "labels")))


def mean_vi(source, segmented):
    pairs = zip(profiles_in(source), segmented, strict=False)
    return float(
        np.mean(
            [
                vi_of(count_overlaps(true, resize_labels(own, true.shape))).total
                for true, own in pairs
            ]
        )
    )


def segmenter_at(pixel_nm):
    return Segmenter(load_model(starter_path("borders"), "borders"), pixel_nm)


def imaged(case):
    source, flaws, dwell_ns = case
    height, width = (round(side * SOURCE_NM / PIXEL_NM) for side in profiles_in(source)[0].shape)
    frame = {"tile_height_px": height, "tile_width_px": width, "pixel_nm": PIXEL_NM}
    specimen = {"specimen": str(source / "images"), "specimen_pixel_nm": SOURCE_NM}
    settings = {
        "wafer": {"grid": "1x1"},
        "imaging": frame | {"scan_dwell_ns": dwell_ns, "rescan_rate": "auto"},
        "simulator": specimen | LAID_TRUE | flaws,
    }
    with tempfile.TemporaryDirectory() as folder:
        acquire(project := make_project(Path(folder), settings), confirm=lambda: True)
        raw, segmenter = project.raw_store, segmenter_at(PIXEL_NM)
        tiles = {own.name: raw.read_mosaic(own.name).tiles[0] for own in project.mosaics()}
        fusions = (read_tile(raw.tile_path(name, tile.name)).fuse() for name, tile in tiles.items())
        vi = mean_vi(source, (segmenter(own.image, own.dwell_ns) for own in fusions))
        spent_ns = [tile.beam_seconds * 1e9 / tile.box.area for tile in tiles.values()]
        return {
            "vi": vi,
            "dwell_ns": float(np.mean(spent_ns)),
            "last_dwell_ns": spent_ns[-1],
            "choice": recorded_choice(project),
        }


def judged(runs):
    errors = [runs[dwell_ns]["vi"] for dwell_ns in LADDER_NS]
    curve = Curve(pixel_nm=PIXEL_NM, dwells_ns=LADDER_NS, errors=errors, coarser={PIXEL_NM: 0})
    worst = curve.at(CONVENTIONAL_NS, PIXEL_NM) + ALLOWED_VI
    enough_ns = next(
        ns for ns in range(25, CONVENTIONAL_NS + 1, 25) if curve.at(ns, PIXEL_NM) <= worst
    )
    figures = {"enough_ns": enough_ns, "uniform_vi": dict(zip(LADDER_NS, errors, strict=True))}
    for name, run in (("measured", runs["auto"]), ("fixed", runs[FIXED_NS])):
        figures[name] = {
            "dwell_ns": run["dwell_ns"],
            "last_dwell_ns": run["last_dwell_ns"],
            "vi_excess": run["vi"] - runs[CONVENTIONAL_NS]["vi"],
            "dwell_excess": run["dwell_ns"] / enough_ns,
        }
    return figures


def vi_under(case):
    """At the cortex's own pixel size, with noise of the size that ours has at 75 ns."""
    source, kind = case
    rng, segmenter = np.random.default_rng(0), segmenter_at(SOURCE_NM)
    scans = (
        add_noise(own.astype(np.float32), STRIPES_AT_NS, rng, kind)
        for own in read_stack(source / "images")
    )
    return mean_vi(source, map(segmenter.of_unpadded, scans))


def stripe_figures(source, data, workers):
    names = sorted(path.name for path in (data / "detector-noise").glob(SCORED_FRAMES))
    kinds = ["white", *(detector_frames(data, name) for name in names)]
    white, *real = workers.map(vi_under, [(source, kind) for kind in kinds], "stripes")
    ratios = dict(zip(names, np.divide(real, white).tolist(), strict=True))
    return {"stripe_vi_ratio": max(ratios.values()), "stripe_vi_ratios": ratios}


def wafer_figures(choice):
    """The measurement once, and the look at each tile as it takes here, in the paper's wafer."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "wafer": {"sections": 94, "grid": "30x30"},
            "imaging": {"scan_dwell_ns": "auto"},
        }
        project = make_project(Path(folder), settings)
        plan = estimate_project(project, project.mosaics())
    scan = np.random.default_rng(0).integers(
        2**16, size=project.config.imaging.tile_shape, dtype=np.uint16
    )
    started = time.process_time()
    for _ in range(20):
        choice.measurement.noise.in_scan(scan, FIXED_NS)
    looking_s = (time.process_time() - started) / 20 * plan["tiles"]
    return {
        "measuring_share": (choice.measurement.wall_seconds + looking_s) / plan["wall_seconds"],
        "wall_speedup": plan["wall_speedup"],
    }


if __name__ == "__main__":
    chosen = options(__doc__, part="test", microscopes=list(microscopes("", 1)), cores=2)
    source = chosen.data / "mouse-cortex" / chosen.part
    flaws = microscopes(detector_frames(chosen.data, SCORED_FRAMES), len(profiles_in(source)))
    cases = [(name, dwell_ns) for name in chosen.microscopes for dwell_ns in ("auto", *LADDER_NS)]
    with DaskWorkers(Compute(), chosen.cores) as workers:
        runs = workers.map(imaged, [(source, flaws[name], ns) for name, ns in cases], "wafers")
        figures = stripe_figures(source, chosen.data, workers)
    by_case = dict(zip(cases, runs, strict=True))
    found = {
        name: judged({ns: run for (own, ns), run in by_case.items() if own == name})
        for name in chosen.microscopes
    }
    for prefix, way in (("", "measured"), ("fixed_300ns_", "fixed")):
        for key in ("vi_excess", "dwell_excess"):
            figures[f"{prefix}worst_{key}"] = max(own[way][key] for own in found.values())
    report(figures | wafer_figures(runs[0]["choice"]) | {"microscopes": found})
