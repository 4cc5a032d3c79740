"""How near the homogenized image is to the source, and whether rescan outlines show in it."""

import tempfile
from pathlib import Path

import cv2
import numpy as np
from skimage.metrics import peak_signal_noise_ratio

from benchmarks.common import options, report
from smartem_lib.acquire.policies import build_policy
from smartem_lib.acquire.tile import Carry, rescan_tile
from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.config.read import build_config
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import STANDARD, measure_levels
from smartem_lib.core.resample import turned
from smartem_lib.core.workers import Workers
from smartem_lib.nets.borders import Polarity
from smartem_lib.project.folder import Project
from smartem_lib.readers.images import list_pages
from smartem_lib.restore.homogenize import Homogenizer
from smartem_lib.simulate.noise import to_grey_levels
from smartem_lib.simulate.simulator import FieldScanner
from smartem_lib.store.pictures import write_image
from smartem_lib.store.scans import TileScans
from smartem_lib.store.volume import Volume

SIGMAS_PX = (0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.5, 1.7)
SCHEDULES = {
    "default": {},
    "paper": PAPER_SCHEDULE,
    "300": {"scan_dwell_ns": 300, "rescan_rate": 0},
    "1000": {"scan_dwell_ns": 1000, "rescan_rate": 0},
}


def grain_step(image, rescanned):
    """Pixel-scale grain just inside the outlines, over that just outside. 1 means no outline."""
    grain = (image - cv2.GaussianBlur(image, (0, 0), 1)) ** 2
    mask, band = rescanned.view(np.uint8), np.ones((9, 9), np.uint8)
    inside, outside = mask > cv2.erode(mask, band), cv2.dilate(mask, band) > mask
    return np.sqrt(grain[inside].mean() / grain[outside].mean())


def homogenized(model, fused, dwell_ns, pixel_nm, turn_deg):
    """Through turned volumes of 8 bits at the standard levels, as in the workflow, and back."""
    levels = measure_levels(fused)
    tile = ((fused - levels.mean) * STANDARD.contrast / levels.contrast + STANDARD.mean).clip(
        1, 255
    )
    layers = {
        "fused": cv2.convertScaleAbs(turned(tile, turn_deg).clip(1)),
        "dwell": turned(dwell_ns, turn_deg, cv2.INTER_NEAREST).astype(np.uint16),
    }
    with tempfile.TemporaryDirectory() as scratch:
        volumes = []
        for name, layer in layers.items():
            path, shape = Path(scratch, f"{name}.ome.zarr"), (1, *layer.shape)
            volumes.append(Volume.create(path, shape, layer.dtype.name, (30, pixel_nm), 4096))
            volumes[-1].write_plane(0, layer)
            volumes[-1].build_pyramid([0], Workers())
        homogenizer = Homogenizer(model, *volumes)
        corners = np.s_[:256, :256], np.s_[-256:, -256:]
        weights = homogenizer.weights_for((tile[crop], dwell_ns[crop]) for crop in corners)
        shown = homogenizer.piece(homogenizer.noise_of(0), weights, 0, Box.of(fused.shape))
    return (
        shown.astype(np.float32) - STANDARD.mean
    ) * levels.contrast / STANDARD.contrast + levels.mean


if __name__ == "__main__":
    chosen = options(
        __doc__,
        images="mouse-cortex/test/images",
        pixel_nm=6.0,
        every=1,
        picture="",
        schedule="default",
        noise="white",
        model="",
        turn_deg=2.0,
    )
    settings = {
        "imaging": {"pixel_nm": chosen.pixel_nm, **SCHEDULES[chosen.schedule]},
        "homogenize": {"model": chosen.model or None},
    }
    project = Project(Path.cwd(), build_config(settings, "benchmark"))
    imaging, policy = project.config.imaging, build_policy(project.config.imaging, project.root)
    model, scores, steps = project.models()["homogenizer"][0], [], []
    for seed, page in enumerate(list_pages(chosen.data / chosen.images)[:: chosen.every]):
        source = page.read().astype(np.float32)
        field = FieldScanner(
            source,
            np.random.default_rng(seed),
            (chosen.noise, 400),
            project.config.microscope.overheads,
        )
        scans = TileScans(field.scan(imaging.scan_dwell_ns), imaging.scan_dwell_ns)
        rescan_tile(field, policy, scans, imaging, Carry(Polarity.given("dark")))
        fusion = scans.fuse()
        # An alignment resamples the images, which blurs their noise a little.
        source, fused = (turned(i, chosen.turn_deg) for i in (source, to_grey_levels(fusion.image)))
        dwell_ns = turned(fusion.dwell_ns, chosen.turn_deg, cv2.INTER_NEAREST)
        ours = homogenized(
            model, to_grey_levels(fusion.image), fusion.dwell_ns, imaging.pixel_nm, chosen.turn_deg
        )
        candidates = [ours, fused, *(cv2.GaussianBlur(fused, (0, 0), sigma) for sigma in SIGMAS_PX)]
        scores.append(
            [peak_signal_noise_ratio(source, image, data_range=255) for image in candidates]
        )
        if (rescanned := dwell_ns > imaging.scan_dwell_ns).any():
            steps.append([grain_step(image, rescanned) for image in (ours, fused, source)])
    if chosen.picture:
        write_image(
            Path(chosen.picture),
            np.hstack([i[:512, :512] for i in (fused, ours, source)]).clip(0, 255).astype(np.uint8),
        )
    psnr_db, fused_db, *blurs_db = np.mean(scores, axis=0).tolist()
    report(
        {
            "psnr_db": psnr_db,
            "fused_psnr_db": fused_db,
            "best_blur_psnr_db": max(blurs_db),
            "gain_db": psnr_db - max(blurs_db),
            "grain_step": dict(
                zip(
                    ("homogenized", "fused", "source"),
                    np.reshape(steps, (-1, 3)).mean(0).tolist() if steps else (),
                    strict=False,
                )
            ),
        }
    )
