import json

import numpy as np
import pytest
import tifffile

from smartem_lib.core.resample import resize, resize_labels
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.readers.images import Page
from smartem_lib.simulate.noise import add_noise
from smartem_lib.store.pictures import write_image


def vi(truth, path):
    return vi_of(count_overlaps(scored_profiles(truth), Page(path).read_labels())).total


def test_segments_do_not_depend_on_depth_gain_offset_polarity_or_pixel_size(
    tmp_path, tissue, smartem
):
    scan = add_noise(tissue.image, 300, np.random.default_rng(0))[:601, :533]
    truth, finer = tissue.labels[:601, :533], (902, 800)
    for name, image, pixel_nm in (
        ("byte", scan.clip(0, 255).astype(np.uint8), 6),
        ("dim", (scan * 3 + 40_000).astype(np.uint16), 6),
        ("inverted", (60_000 - scan * 150).astype(np.uint16), 6),
        ("finer", resize(scan, finer).clip(0, 255).astype(np.uint8), 4),
    ):
        write_image(tmp_path / name / "a.png", image)
        out = tmp_path / "out" / name
        smartem("segment", tmp_path / name, "--pixel-nm", pixel_nm, "--out", out)
        assert vi(resize_labels(truth, image.shape), out / "a.tif") < 0.1, name


def test_dwell_maps_are_checked(tmp_path, tissue, smartem):
    write_image(tmp_path / "images" / "a.png", tissue.image.astype(np.uint8))
    command = [
        "segment",
        tmp_path / "images",
        "--pixel-nm",
        6,
        "--out",
        tmp_path / "out",
        "--dwell-maps",
        tmp_path / "maps",
    ]
    write_image(tmp_path / "maps" / "b.tif", np.full((640, 640), 75, np.uint16))
    assert "needs a.tif" in smartem(*command, fails=True)
    write_image(tmp_path / "maps" / "a.tif", np.zeros((640, 640), np.uint16))
    assert "dwells of 0 or less" in smartem(*command, fails=True)
    write_image(tmp_path / "maps" / "a.tif", np.where(np.tri(640), 75, 875).astype(np.float32))
    smartem(*command)
    assert vi(tissue.labels, tmp_path / "out" / "a.tif") < 0.1


@pytest.mark.parametrize("policy", ["gain", "errnet"])
def test_masks_keep_to_the_rate_at_any_size(tmp_path, tissue, smartem, policy):
    for rows, columns in ((640, 601), (33, 70), (1, 1), (3, 200)):
        write_image(
            tmp_path / "images" / f"{rows}.png", tissue.image[:rows, :columns].astype(np.uint8)
        )
    write_image(tmp_path / "images" / "flat.png", np.zeros((100, 100), np.uint16))
    smartem(
        "mask",
        tmp_path / "images",
        "--pixel-nm",
        4,
        "--rate",
        0.07,
        "--policy",
        policy,
        "--out",
        tmp_path / "out",
    )
    masks = {path.stem: Page(path).read() > 0 for path in (tmp_path / "out").iterdir()}
    assert masks["640"].shape == (640, 601)
    assert masks["640"].mean() > 0.065
    assert [mask.mean() <= 0.07 for mask in masks.values()] == [True] * 5
    assert "exists already" in smartem(
        "mask", tmp_path / "images", "--pixel-nm", 4, "--out", tmp_path / "images", fails=True
    )


def test_smart_scans_beat_uniform_ones_on_real_tissue(tmp_path, shared, smartem):
    for kind in ("images", "labels"):
        files = sorted((shared / "mouse-cortex" / "validate" / kind).iterdir())[:5]
        tifffile.imwrite(
            tmp_path / f"{kind}.tif", np.array([Page(file).read()[:640, :640] for file in files])
        )
    output = smartem(
        "evaluate",
        tmp_path / "images.tif",
        "--labels",
        tmp_path / "labels.tif",
        "--pixel-nm",
        6,
        "--cores",
        1,
        "--json",
    )
    figures = json.loads(output)
    assert 150 < figures["effective_dwell_ns"] <= 155
    assert figures["equal_vi_speedup"] > 1.3
    assert figures["vi_labels"] < 0.2
