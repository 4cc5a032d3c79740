"""Padding, resin, shading, distortion and drift, each against the tissue without it."""

import re
from unittest.mock import Mock

import cv2
import numpy as np
import pandas as pd
import pytest

from benchmarks.common import edit_config, montage_of, stitch
from smartem_lib import segment_image
from smartem_lib.config.analysis import Align, Stitch
from smartem_lib.core.blank import find_blank
from smartem_lib.core.geometry import Box, apply_affine, fit_rigid
from smartem_lib.core.workers import Workers
from smartem_lib.project.folder import Project
from smartem_lib.register.distortion import match_slivers
from smartem_lib.register.pair import Matches
from smartem_lib.register.relax import Sheet, align_stack
from smartem_lib.register.seams import match_seam
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image
from smartem_lib.store.volume import Volume
from tests.conftest import run_workflow

SHAPE, STEP, MARGIN = (240, 280), (192, 224), 20
Y, X = np.indices(SHAPE, np.float32)


@pytest.fixture(scope="module")
def section():
    return Phantom(5, 30).tissue(0, Box.of((3 * STEP[0] + 100, 4 * STEP[1] + 100))).image


def noisy(image, level=6, seed=0):
    return image + np.random.default_rng(seed).normal(0, level, image.shape).astype(np.float32)


def stitched(tmp_path, smartem, section, gain=1, lift=0, down=0, right=0, options=()):
    for number, (row, column) in enumerate(np.ndindex(3, 4)):
        at = X + column * STEP[1] + right + MARGIN, Y + row * STEP[0] + down + MARGIN
        tile = noisy(cv2.remap(section, *at, cv2.INTER_CUBIC) * gain + lift, seed=number)
        write_image(
            tmp_path / "in" / f"s_{row}_{column}.tif", (100 * tile + 9000).astype(np.uint16)
        )
    smartem("import", tmp_path / "in", tmp_path / "p", "--pixel-nm", 4, "--overlap", 0.2, *options)
    project = Project.open(tmp_path / "p")
    stitch(project)
    montage = montage_of(project, "s")
    return montage, montage.write_picture(tmp_path / "picture", 1, 30, 1024, Workers()).read(0)


def misplacements(picture, section):
    """Of thin strips along both axes, the edges' included, after one rigid fit."""
    here, there = [], []
    for shape in ((8, 80), (80, 8)):
        corners = Box.of(np.subtract(picture.shape, shape) - 12, 6, 6).lattice(25, 25)
        for box in (Box.of(shape, *at) for at in corners.astype(int).reshape(-1, 2).tolist()):
            strip = picture[box.slices].astype(np.float32)
            area = section[box.shift(MARGIN, MARGIN).grow(14).slices]
            if strip.all() and strip.std() > 25:
                x, y = cv2.minMaxLoc(cv2.matchTemplate(area, strip, cv2.TM_CCOEFF_NORMED))[3]
                here.append(box.origin)
                there.append(np.add(box.origin, (y, x)))
    here, there = np.array(here), np.array(there)
    return np.abs(there - apply_affine(fit_rigid(here, there), here)).max(axis=1)


@pytest.mark.parametrize(
    ("flaw", "most_left"),
    [
        ({"gain": 1 - 0.15 * ((Y / 120 - 1) ** 2 + (X / 140 - 1) ** 2)}, 6),
        # Part of its 40 grey levels repeats from tile to tile, and twelve tiles barely show that.
        ({"gain": 1 - 0.3 * np.exp(-(Y**2 + (X - 200) ** 2) / 150**2)}, 12),
        ({"lift": 15 * np.sin(Y / 70 + X / 120)}, 6),
    ],
    ids=["vignette", "dark corner", "added wave"],
)
def test_shading_is_taken_out(tmp_path, smartem, section, flaw, most_left):
    _, picture = stitched(tmp_path, smartem, section, **flaw)
    shown = picture[4:-4, 4:-4].astype(np.float32)
    x, y = cv2.minMaxLoc(cv2.matchTemplate(section, shown, cv2.TM_CCOEFF_NORMED))[3]
    true = section[Box.of(shown.shape, y, x).slices]
    gain, offset = np.polyfit(true.ravel(), shown.ravel(), 1)
    assert np.ptp(cv2.blur(np.float32((shown - offset) / gain - true), (32, 32))) < most_left


@pytest.mark.parametrize(
    "flaw",
    [
        {"right": 8 * np.exp(-Y / 14)},
        {"down": -5 * np.exp(-Y / 20), "right": 4 * np.exp(-X / 12)},
        {
            "down": 4 * (Y / 120 - 1) * (X / 140 - 1) ** 2,
            "right": 4 * (X / 140 - 1) * (Y / 120 - 1) ** 2,
        },
    ],
    ids=["drag", "settling and flyback", "pincushion"],
)
def test_distortion_is_corrected_to_a_pixel(tmp_path, smartem, section, flaw):
    montage, picture = stitched(tmp_path, smartem, section, **flaw)
    assert montage.tiles[0].flaws.distortion
    # They are measured in whole pixels, which adds up to half of one.
    assert np.percentile(misplacements(picture, section), 99) <= 1.5


@pytest.mark.parametrize(("drag_px", "spared"), [(0, True), (6, False)])
def test_slivers_are_spared_only_if_the_middle_shows_no_distortion(
    tmp_path, smartem, section, monkeypatch, drag_px, spared
):
    monkeypatch.setattr("smartem_lib.register.stitch._TASK_SIDE_TILES", 1)
    monkeypatch.setattr("smartem_lib.register.stitch._TRIAL_PATCHES", 4)
    monkeypatch.setattr("smartem_lib.register.flaws._TELLING_SEAMS", 6)
    matching = Mock(wraps=match_slivers)
    monkeypatch.setattr("smartem_lib.register.seams.match_slivers", matching)
    montage, _ = stitched(tmp_path, smartem, section, right=drag_px * np.exp(-Y / 12))
    assert (matching.call_count < 17, montage.tiles[0].flaws.distortion is None) == (spared, spared)


@pytest.mark.parametrize("fraction", [0.2, 0.4, 0.6, 0.8])
def test_a_seams_shift_does_not_lean_toward_whole_pixels(section, fraction):
    """Over 30 tiles, a lean of a twentieth of a pixel misplaces the outer ones by nearly one."""
    errors = []
    for left in range(0, 700, 100):
        tiles = [
            cv2.remap(section, X + left, Y + down, cv2.INTER_LANCZOS4)
            for down in (0, 200 + fraction)
        ]
        seam = match_seam(tiles, [Box.of(SHAPE), Box.of(SHAPE, 198)], Stitch())
        errors.append(np.mean(seam.first - seam.second, axis=0)[0] - 200 - fraction)
    assert abs(np.mean(errors)) < 0.05


def test_clean_tiles_are_left_alone(tmp_path, smartem, section):
    flaws = stitched(tmp_path, smartem, section)[0].tiles[0].flaws
    assert (flaws.shading, flaws.distortion) == (None, None)


def test_a_stitch_whose_seams_do_not_match_is_an_error(tmp_path, smartem, section):
    for row, column in np.ndindex(2, 2):
        tile = section[Box.of(SHAPE, 300 * row, 400 * column).slices]
        write_image(tmp_path / "in" / f"s_{row}_{column}.tif", tile)
    smartem(
        "import",
        tmp_path / "in",
        tmp_path / "p",
        "--pixel-nm",
        4,
        "--overlap",
        0.2,
        "--trust-layout",
    )
    refusal = run_workflow(tmp_path / "p", "results/qc/seams.csv", fails=True)
    assert re.search(r"Too few of the seams.*s \(0 of 4\)", refusal)
    edit_config(tmp_path / "p", stitch={"min_matched_share": 0})
    run_workflow(tmp_path / "p", "results/qc/seams.csv")


def disc(shape, radius):
    return np.hypot(*(np.indices(shape) - np.divide(shape, 2)[:, None, None])) < radius


@pytest.mark.parametrize("value", [0, 128, 255])
def test_padding_of_any_value_is_found_and_is_no_segment(tissue, value):
    inside = disc(tissue.image.shape, 250)
    image = np.where(inside, noisy(tissue.image).clip(0, 255), value).astype(np.uint8)
    padding = find_blank(image, 4).padding
    assert padding[~inside].all()
    assert padding[inside].mean() < 0.015
    labels = segment_image(image, 4)
    assert not labels[~disc(inside.shape, 252)].any()
    assert labels[disc(inside.shape, 240)].all()


@pytest.mark.parametrize("level", [0, 14, 46, 80])
def test_tissue_is_never_blank_though_noisy_or_clipped(section, level):
    for image in (noisy(section, level), noisy(section, level).clip(90, 165)):
        assert find_blank(image, 4) == (None, None)


def test_no_neuron_passes_through_padding_resin_or_a_blank_section(tmp_path, smartem):
    phantom, inside = Phantom(2, 30), np.zeros((560, 760), bool)
    inside[60:460, 40:440] = True
    is_padding = ~inside & (np.arange(760) < 440)
    for z in range(4):
        image = np.where(inside & (z != 3), phantom.tissue(z, Box.of(inside.shape)).image, 170)
        image = np.where(is_padding, 7, 255 - noisy(image, seed=z)).clip(0, 255).astype(np.uint8)
        for column in (0, 1):
            write_image(
                tmp_path / "in" / f"z{z}_r0_c{column}.png", image[:, 300 * column :][:, :460]
            )
    smartem("import", tmp_path / "in", tmp_path / "p", "--pixel-nm", 5, "--link")
    run_workflow(tmp_path / "p", "analysis", "--until", "export_neurons")
    results = tmp_path / "p" / "results"
    fused, neurons = (
        Volume(results / "volumes" / f"{name}.ome.zarr") for name in ("fused", "neurons")
    )
    for z in range(3):
        shown, labelled = fused.read(z), neurons.read(z) > 0
        assert (shown > 0).sum() == pytest.approx((~is_padding).sum(), rel=0.02)
        assert labelled.sum() == pytest.approx(inside.sum(), rel=0.05)
        assert shown[labelled].mean() == pytest.approx(135, abs=8)
        assert np.median(shown[labelled]) > shown[labelled].mean(), "membranes are dark"
    assert not neurons.read(3).any()
    assert pd.read_csv(results / "qc" / "alignment.csv").matched.tolist() == [
        False,
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("local_px", "section_nm", "is_kept"), [(0.5, 30, False), (4, 30, True), (0.5, 50, True)]
)
def test_a_drift_is_taken_out_only_if_no_slant_of_the_tissue_explains_it(
    local_px, section_nm, is_kept
):
    rng, box = np.random.default_rng(0), Box.of((600, 600))
    points, sheets, drifts = box.grow(-60).lattice(5, 5).reshape(-1, 2), [], []
    for z in range(10):
        moved = points + rng.normal([0, 3], local_px, points.shape)
        sheets.append(
            Sheet(z, box, None, z - 1 if z else None, Matches(points, moved, np.ones(25)))
        )
    poses = align_stack(
        sheets, 6, Align(keep_drift="auto"), on_drift=drifts.append, section_nm=section_nm
    )
    first, last = ((poses[z].target - poses[z].source).mean(axis=0)[1] for z in (0, 9))
    assert first - last == pytest.approx(0 if is_kept else 27, abs=3)
    assert [drift.is_kept for drift in drifts] == [is_kept]
    assert f"align.keep_drift to {str(not is_kept).lower()}" in drifts[0].advice()
