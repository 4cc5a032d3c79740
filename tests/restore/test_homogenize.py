from itertools import product

import cv2
import numpy as np
import pytest

from benchmarks import homogenizer as benchmark
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import standardised
from smartem_lib.core.resample import resize, turned
from smartem_lib.core.workers import Workers
from smartem_lib.nets.model_file import starter_path
from smartem_lib.restore.blend import _corrections, blended
from smartem_lib.restore.homogenize import Homogenizer
from smartem_lib.simulate.noise import add_noise
from smartem_lib.store.filling import create_like, filling_volume
from smartem_lib.store.volume import Volume

IMAGED = Box(30, 50, 560, 600)
CROP = np.s_[100:356, 100:356]


def homogenized(folder, layers, pixel_nm, block_px):
    """The second plane is blank."""
    volumes = []
    for name, layer in layers.items():
        path = folder / f"{name}.ome.zarr"
        Volume.create(path, (2, *layer.shape), layer.dtype.name, (30, pixel_nm), block_px)
        with filling_volume(path / "inventory" / "z0000.json", [0, 1]) as volume:
            volume.write_plane(0, layer)
        volumes.append(Volume(path))
    inventory = folder / "homogenized.ome.zarr" / "inventory" / "z0000.json"
    create_like(volumes[0], inventory, Workers())
    homogenizer = Homogenizer(starter_path("homogenizer"), *volumes)
    weights = homogenizer.weights_for(
        [tuple(layer[CROP].astype("f4") for layer in layers.values())]
    )
    with filling_volume(inventory, [0, 1]) as volume:
        for z, box in product((0, 1), volume.blocks()):
            volume.write(z, box, homogenizer.piece(homogenizer.noise_of(z), weights, z, box))
    return Volume.of(inventory)[:].astype(int)


@pytest.mark.parametrize("pixel_nm", [4, 6, 8])
def test_noise_goes_and_neither_blocks_nor_rescans_show(tmp_path, tissue, pixel_nm):
    side = round(640 * 6 / pixel_nm)
    true = np.pad(standardised(resize(tissue.image, (side, side))), (0, 640), "reflect")[:640, :640]
    dwell_ns, is_imaged = np.full(true.shape, 75, np.uint16), np.zeros(true.shape, bool)
    dwell_ns[200:400], is_imaged[IMAGED.slices] = 875, True
    noisy = np.random.default_rng(0).normal(true, 350 / np.sqrt(dwell_ns)).clip(1, 255)
    layers = {"fused": noisy.astype(np.uint8) * is_imaged, "dwell": dwell_ns * is_imaged}
    whole, blockwise = (
        homogenized(tmp_path / str(block_px), layers, pixel_nm, block_px)
        for block_px in (1024, 256)
    )
    assert np.abs(whole - blockwise).max() <= 1
    assert np.array_equal(whole[0] > 0, is_imaged) and not whole[1].any()
    errors = np.abs(whole[0] - true)
    for rows, most in ((slice(30, 200), 10), (slice(200, 400), 7)):
        assert errors[rows, 50:600].mean() < most


@pytest.mark.parametrize("noise", ["white", "correlated"])
def test_a_texture_that_the_network_has_never_seen_is_no_worse_than_blurred(tissue, noise):
    rng = np.random.default_rng(1)
    texture = cv2.GaussianBlur(rng.standard_normal((640, 640), np.float32), (0, 0), 1.2)
    true = standardised(tissue.image + texture * (20 / texture.std())).astype(np.float32)
    scan, dwell_ns = add_noise(true, 300, rng, noise), np.full_like(true, 300)
    ours = benchmark.homogenized(starter_path("homogenizer"), scan, dwell_ns, 4, 2)
    blurs = (cv2.GaussianBlur(turned(scan, 2), (0, 0), sigma) for sigma in benchmark.SIGMAS_PX)
    errors = [np.mean((image - turned(true, 2)) ** 2) for image in (ours, *blurs)]
    assert errors[0] < min(errors[1:])


def test_the_blend_adds_the_corrections_that_its_weights_were_fitted_for():
    rng = np.random.default_rng(0)
    (scan, guess), weights = rng.random((2, 60, 70), np.float32), rng.normal(size=7)
    expected = guess + np.tensordot(weights, _corrections(scan, guess), 1)
    assert blended(scan, guess, weights) == pytest.approx(expected, abs=1e-5)
