from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import alignment_of, edit_config, montage_of, register, true_places
from smartem_lib.config.analysis import Align, Stitch
from smartem_lib.core.geometry import Box, Warp, apply_affine, neighbouring_pairs, rotation
from smartem_lib.core.levels import Levels
from smartem_lib.metrics.truth import disagreement_px, specimen_positions_px
from smartem_lib.operate.acquisition import acquire
from smartem_lib.project.folder import Project
from smartem_lib.register import engine
from smartem_lib.register.brightness import equalise
from smartem_lib.register.pair import Matches
from smartem_lib.register.relax import Sheet, align_stack
from smartem_lib.register.render import plan_blocks, render_block
from smartem_lib.register.seams import match_seam
from smartem_lib.register.stitch import place_tiles
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image
from smartem_lib.store.tiles import PlacedTile, TileRef

UNIFORM = {"rescan_rate": 0}


def stitched(images, boxes):
    seams = {
        (a, b): match_seam([images[a], images[b]], [boxes[a], boxes[b]], Stitch())
        for a, b in neighbouring_pairs(boxes)
    }
    warps, matched = place_tiles(boxes, seams, 6)
    origins = np.array([warp(np.zeros(2)) for warp in warps])
    return origins - origins[0], matched


@pytest.fixture
def grid(tissue):
    rng = np.random.default_rng(0)
    boxes = [Box.of((300, 300), row * 240, column * 240) for row in (0, 1) for column in (0, 1)]
    true = np.array([box.origin for box in boxes]) + np.array([[0, 0], [7, -4], [-9, 11], [3, 5]])
    images = [
        tissue.image[Box.of((300, 300), *origin + 20).slices] + rng.normal(0, 46, (300, 300))
        for origin in true
    ]
    return images, boxes, true


def test_stitching_finds_known_offsets_through_brightness_steps(grid):
    images, boxes, true = grid
    images[1] = images[1] * 1.6 - 40
    origins, matched = stitched(images, boxes)
    assert len(matched) == 4
    assert origins == pytest.approx(true, abs=0.3)


def test_seams_lean_toward_neither_more_nor_less_overlap():
    rng, errors, strip = np.random.default_rng(0), [], Phantom(4, 30).image(0, Box(0, 0, 300, 2400))
    boxes = [Box(0, 0, 300, 300), Box(0, 250, 300, 550)]
    for left in range(0, 1800, 20):
        step = 250 + rng.integers(-6, 7)
        images = [
            strip[:, x : x + 300] + rng.normal(0, 20, (300, 300)) for x in (left, left + step)
        ]
        seam = match_seam(images, boxes, Stitch())
        errors.append(np.mean(seam.first - seam.second, axis=0)[1] - step)
    assert abs(np.mean(errors)) < 0.03


def test_charging_in_an_overlap_gives_no_false_match(grid):
    images, boxes, true = grid
    images[0][30:170, 225:], images[1][60:220, :50] = 2000, 2000
    assert stitched(images, boxes)[0] == pytest.approx(true, abs=0.4)


def test_blank_resin_keeps_its_planned_place_among_its_neighbours(grid):
    images, boxes, true = grid
    images[3] = np.random.default_rng(1).normal(150, 46, (300, 300))
    origins, matched = stitched(images, boxes)
    assert matched == {(0, 1), (0, 2)}
    assert origins[:3] == pytest.approx(true[:3], abs=0.4)
    assert origins[3] == pytest.approx(boxes[3].origin + np.array([-2 / 3, 7 / 3]), abs=0.5)


def test_tiles_that_do_not_overlap_stay_at_their_stage_positions(tissue):
    boxes = [Box(0, 0, 300, 300), Box(0, 300, 300, 600)]
    origins, matched = stitched([tissue.image[box.slices] for box in boxes], boxes)
    assert (origins.round(6).tolist(), matched) == ([[0, 0], [0, 300]], set())


def test_brightness_steps_are_levelled():
    dim, bright = Levels(30_000, 1000), Levels(34_000, 1500)
    (gain_a, offset_a), (gain_b, offset_b) = equalise(
        [dim, bright], {(0, 1): (dim, bright)}, {(0, 1)}
    )
    assert gain_a * dim.mean + offset_a == pytest.approx(gain_b * bright.mean + offset_b, abs=2)
    assert gain_a * dim.contrast == pytest.approx(gain_b * bright.contrast, rel=0.01)


def test_a_strip_wider_than_opencv_allows_renders_the_same_in_any_blocks():
    def pattern(points):
        return 128 + 60 * np.sin(points[..., 0] / 9) + 60 * np.sin(points[..., 1] / 13)

    def read(tile):
        points = tile.to_section(tile.to_section.box.lattice(64, 4100))
        return {
            "image": pattern(points).astype(np.float32),
            "labels": np.full((32, 2050), tile.gain, np.uint64),
        }

    tiles = [
        PlacedTile(
            TileRef(None, "", Box.of((64, 4100)), 4, False),
            Warp.from_affine(
                np.array([[1, 0, -10.3], [0, 1, 4000 * number - 20.6]]), Box.of((64, 4100))
            ),
            number + 1,
            0,
        )
        for number in range(10)
    ]
    frame = Box(0, 0, 33, 40_000)
    to_section = Warp.from_affine(np.column_stack([rotation(1e-4), [0, 0]]), frame)

    def render(side):
        blocks = plan_blocks(0, list(frame.blocks(side)), [(to_section, tiles)])
        parts = [render_block(block, read) for block in blocks]
        return [np.hstack([part[name] for part in parts]) for name in ("image", "labels")]

    (image, labels), (finer, finer_labels) = render(8192), render(2999)
    assert np.abs(image - pattern(to_section(frame.lattice(33, 40_000)))).max() < 1.5
    assert np.abs(image.astype(int) - finer).max() <= 1
    assert np.array_equal(labels, finer_labels)
    assert np.unique(labels).tolist() == list(range(1, 11))


@pytest.mark.parametrize("rotation_deg", [1, 200])
def test_sections_align_at_any_angle(small_project, rotation_deg):
    project = small_project(
        wafer={"sections": 3, "grid": "3x3"},
        imaging=UNIFORM,
        simulator={"section_rotation_deg": rotation_deg},
    )
    acquire(project)
    frame, _ = register(project)
    sections = true_places(project, ["s0000", "s0001", "s0002"])
    assert np.median([section.stitch_errors_px for section in sections]) < 0.3
    assert disagreement_px(specimen_positions_px(sections, frame.grow(-frame.bottom // 6))) < 1


def imported(tmp_path, smartem, tiles):
    for name, image in tiles.items():
        write_image(tmp_path / "tiles" / f"{name}.png", np.clip(image, 0, 255).astype(np.uint8))
    smartem("import", tmp_path / "tiles", tmp_path / "project", "--pixel-nm", 6, "--overlap", 0.25)
    return Project.open(tmp_path / "project")


def test_mixed_layouts_white_background_and_a_ruined_section(tmp_path, smartem):
    def cut(z, top, left):
        image = Phantom(2, 30).image(z, Box.of((480, 480), top, left))
        image[max(400 - top, 0) :] = 255
        return image

    tiles = {"0_0_0": cut(0, 0, 0), "1_0_0": cut(1, 9, -14), "1_0_1": cut(1, 9, 346)}
    tiles |= {"2_0_0": np.random.default_rng(0).normal(128, 30, (480, 480))}
    tiles |= {
        "3_0_0": cut(2, -12, 20),
        "3_0_1": cut(2, -12, 380),
        "3_1_1": np.full((480, 480), 255),
    }
    project = imported(tmp_path, smartem, tiles)
    _, table = register(project)
    assert table.partner.fillna("").tolist() == ["", "0", "", "1"]
    points = Box(100, 100, 350, 400).lattice(4, 4)
    places = []
    for name, origin in (("0", (0, 0)), ("1", (9, -14)), ("3", (-12, 20))):
        first = montage_of(project, name).tiles[0]
        places.append(first.to_section.inverse(alignment_of(project, name)(points)) + origin)
    assert disagreement_px(np.array(places)) < 1


def test_both_sides_of_a_fold_align(tmp_path, smartem):
    before, after = (Phantom(3, 30).image(z, Box(0, 0, 700, 1300)) for z in (0, 1))
    folded, mask = np.hstack([after[:, :600], after[:, 690:]]), np.zeros((700, 1210), np.uint8)
    folded[:, 590:610], mask[:, 585:615] = 10, 255
    imported(tmp_path, smartem, {"0_0_0": before, "1_0_0": folded})
    write_image(tmp_path / "project" / "folds" / "1.png", mask)
    edit_config(tmp_path / "project", align={"fold_masks": "folds", "mesh_nm": 500})
    project = Project.open(tmp_path / "project")
    register(project)
    for box, hidden_px in ((Box(150, 100, 550, 450), 0), (Box(150, 850, 550, 1150), 90)):
        points = box.lattice(5, 5)
        gaps = (
            alignment_of(project, "0")(points) - alignment_of(project, "1")(points) - (0, hidden_px)
        )
        assert np.median(np.linalg.norm(gaps, axis=-1)) < 2


@pytest.mark.parametrize("window_sections", [48, 6])
def test_oblique_tissue_is_not_sheared_upright(window_sections):
    """The tissue moves by 3 px a section, and matching follows it."""
    rng, box = np.random.default_rng(0), Box(0, 0, 1000, 1000)
    poses = [
        np.column_stack([rotation(rng.normal(0, 0.02)), rng.normal(0, 6, 2)]) for _ in range(30)
    ]
    centred = box.grow(-150).lattice(6, 6).reshape(-1, 2) - box.centre

    def seen(z, points):
        return apply_affine(poses[z], points) + box.centre

    sheets = [
        Sheet(
            z,
            box,
            None,
            z - 1,
            Matches(seen(z - 1, centred), seen(z, centred + np.array([0, 3])), np.ones(36)),
        )
        for z in range(30)
    ]
    sheets[0] = replace(sheets[0], partner_z=None)
    settings = Align(window_sections=window_sections)

    def error_px(settings):
        aligned = align_stack(sheets, 6, settings)
        return disagreement_px(
            np.array(
                [
                    engine.interpolate_between(p.source, p.target, seen(z, centred))
                    for z, p in aligned.items()
                ]
            )
        )

    assert error_px(settings) < 2
    assert error_px(settings.model_copy(update={"keep_drift": False})) > 15
