"""The curves that `smartem plan` uses without a calibration, from the tuning sections.

Segments and neurons are those of the cortex's `tune` block, and synapses those of `fly-vnc` 0-9.
`--out smartem_lib/planning/quality.json` replaces the shipped curves.
"""

import math
import tempfile
from functools import partial
from pathlib import Path

import cc3d
import numpy as np

from benchmarks.common import options, read_stack, report
from benchmarks.synapses import FLY_VOXEL_NM, MATCH_NM, as_volume
from benchmarks.tissues import cortex
from benchmarks.trials import CONVENTIONAL_DOSE_NS, outcomes_of
from smartem_lib.config.analysis import Agglomerate, Compute, Synapses, Watershed
from smartem_lib.config.imaging import Imaging
from smartem_lib.connectome.synapses import SynapseFinder
from smartem_lib.core.files import write_record
from smartem_lib.core.levels import standardised
from smartem_lib.core.resample import resize, resize_labels, scaled_shape
from smartem_lib.core.workers import Workers
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.metrics.matching import match_centroids
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.planning.quality import Curve, MeasuredSchedule, Quality
from smartem_lib.planning.speedup import UniformCurve
from smartem_lib.planning.trials import Trial
from smartem_lib.segment.arrays import agglomerate_segments
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.segment.watershed import segment, supervoxels
from smartem_lib.simulate.noise import BENCHMARK_NOISE, add_noise

FIRST_SCANS_NS = (50, 125)
# By the number of rounds: the first one's dwell over the first scan's, and its rate.
ROUNDS = {1: (4, 0.35), 2: (2, 0.35), 3: (2, 0.35)}
PIXEL_SIZES_NM = (6, 8, 10, 12)
DOSE_NS = 700
DWELLS_NS = (50, 155, DOSE_NS, CONVENTIONAL_DOSE_NS)
SYNAPSE_SEEDS = 4


def scanned(images, own_nm, pixel_nm, dose_ns, seed=0):
    """With the dose on each area that `dose_ns` gives a pixel of 6 nm."""
    shape, rng = scaled_shape(images[0].shape, own_nm / pixel_nm), np.random.default_rng(seed)
    dwell_ns = dose_ns * (pixel_nm / 6) ** 2
    return np.array([add_noise(resize(i.astype(np.float32), shape), dwell_ns, rng) for i in images])


def segmentation_errors(data, scan):
    """The 2D VI in nats, and the 3D VI in bits."""
    tissue, model = cortex(data, "tune"), load_model(starter_path("borders"), "borders")
    images, pieces, errors = scanned(tissue.images, 6, *scan), [], []
    for image, labels in zip(images, tissue.labels, strict=True):
        border = predict_borders(model, image, None, scan[0])[0]
        segments = resize_labels(segment(border, Watershed()), labels.shape)
        errors.append(vi_of(count_overlaps(scored_profiles(labels), segments)).total)
        pieces.append(resize_labels(supervoxels(border, Watershed()), image.shape))
    neurons = agglomerate_segments(
        images, np.array(pieces), scan[0], threshold=Agglomerate().threshold, membranes="dark"
    )
    neurons = np.concatenate([resize_labels(plane, tissue.labels[0].shape) for plane in neurons])
    overlaps = count_overlaps(np.concatenate(tissue.labels), neurons)
    return float(np.mean(errors)), vi_of(overlaps).total / math.log(2)


def missed_synapses(data, scan):
    images, masks = (read_stack(data / "fly-vnc" / kind)[:10] for kind in ("images", "synapses"))
    true = cc3d.statistics(cc3d.connected_components(masks > 0, connectivity=26))["centroids"][1:]
    voxel_nm, planes, usual, recalls = (FLY_VOXEL_NM[0], scan[0]), range(10), Synapses(), []
    for seed in range(SYNAPSE_SEEDS):
        scans = [
            np.maximum(standardised(i), 1) for i in scanned(images, FLY_VOXEL_NM[1], *scan, seed)
        ]
        with tempfile.TemporaryDirectory() as scratch:
            fused = as_volume(Path(scratch, "fused"), np.array(scans), voxel_nm)
            network = SlabNetwork(starter_path("synapses"), "synapses", [fused], planes)
            zones = np.array([network(z, fused.box(), 1)[0] for z in planes])
            finder = SynapseFinder(
                as_volume(Path(scratch, "zones"), zones, voxel_nm),
                **usual.model_dump(include={"threshold", "min_volume_nm3", "min_depth_nm"}),
            )
            found = finder.find(planes, Workers())[0][["z", "y", "x"]].to_numpy()
        found_nm = found * np.take(voxel_nm, [0, 1, 1])
        true_nm = true * np.take(FLY_VOXEL_NM, [0, 1, 1])
        recalls.append(match_centroids(found_nm, true_nm, MATCH_NM)["recall"])
    return 1 - float(np.mean(recalls))


def curve_of(errors, dwells_ns=DWELLS_NS, by_dwell=None):
    """`errors` is by pixel size and dose."""
    rising = np.maximum.accumulate([errors[nm, DOSE_NS] for nm in PIXEL_SIZES_NM])
    return Curve(
        pixel_nm=6,
        dwells_ns=list(dwells_ns),
        errors=np.round(by_dwell or [errors[6, ns] for ns in dwells_ns], 5).tolist(),
        coarser=dict(zip(PIXEL_SIZES_NM, (rising - rising[0]).round(5).tolist(), strict=True)),
    )


def schedule(scan_ns, rounds):
    slower, rate = ROUNDS[rounds]
    dwells_ns = {"scan_dwell_ns": scan_ns, "rescan_dwell_ns": scan_ns * slower * rounds}
    return Imaging(pixel_nm=6, **dwells_ns, rescan_rate=rate, rounds=rounds)


def measured_schedules(outcomes, trials):
    """The lesser of the savings against labels and against a slow scan, over all first scans.

    One schedule's own figure is too noisy: the planner would pick the luckiest.
    """
    means, schedules = outcomes.groupby("trial")[["vi", "vi_labels"]].mean(), []
    for rounds in ROUNDS:
        own = [trial for trial in trials if trial.imaging.rounds == rounds]
        logs = [
            [
                np.log(curve.dwell_for(means[column][t.name]) / t.imaging.effective_dwell_ns)
                for t in own
            ]
            for column, curve in ((c, UniformCurve.of(outcomes, c)) for c in means)
        ]
        speedup = float(np.exp(np.mean(logs, axis=1).min()))
        schedules += [
            MeasuredSchedule(
                settings=trial.imaging.schedule,
                equal_vi_dwell_ns=round(speedup * trial.imaging.effective_dwell_ns),
            )
            for trial in own
        ]
    return schedules


if __name__ == "__main__":
    chosen = options(__doc__, out="", cores=2)
    # In strips, which know nothing of the section before, rescans are at their worst.
    trials = [
        Trial(f"{scan_ns} ns, {rounds} round(s)", schedule(scan_ns, rounds).changed(strips=4))
        for rounds in ROUNDS
        for scan_ns in FIRST_SCANS_NS
    ]
    tissue = cortex(chosen.data, "tune")
    outcomes = outcomes_of(tissue, trials, chosen.cores, also_ns=[CONVENTIONAL_DOSE_NS])
    scans = sorted({*((6, ns) for ns in DWELLS_NS), *((nm, DOSE_NS) for nm in PIXEL_SIZES_NM)})
    with DaskWorkers(Compute(), chosen.cores) as workers:
        vi, vi_3d = zip(
            *workers.map(partial(segmentation_errors, chosen.data), scans, "VI"), strict=True
        )
        missed = workers.map(partial(missed_synapses, chosen.data), scans, "synapses")
    vi, vi_3d, missed = (dict(zip(scans, own, strict=True)) for own in (vi, vi_3d, missed))
    uniform = UniformCurve.of(outcomes, "vi_labels")
    quality = Quality(
        source="mouse cortex and fly synapses, with simulated noise",
        noise_level=BENCHMARK_NOISE,
        vi=curve_of(vi, uniform.dwells_ns.tolist(), uniform.vi.mean(axis=1).tolist()),
        vi_3d_bits=curve_of(vi_3d),
        missed_synapses=curve_of(missed),
        schedules=measured_schedules(outcomes, trials),
    )
    if chosen.out:
        write_record(Path(chosen.out), quality.model_dump())
    means = outcomes.groupby("trial")[["effective_dwell_ns", "vi", "vi_labels"]].mean()
    report(quality.model_dump() | {"trials": means.round(4).to_dict("index")})
