import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib.core.geometry import (
    Box,
    Warp,
    apply_affine,
    fit_rigid,
    neighbouring_pairs,
    rotation,
)
from smartem_lib.core.resample import pixel_map, shifted

seeds = st.integers(0, 2**32 - 1)


def random_warp(rng):
    affine = np.column_stack([rotation(rng.uniform(-np.pi, np.pi)), rng.normal(0, 500, 2)])
    return Warp(affine, Box(0, 0, 801, 601), rng.normal(0, 1.5, (9, 7, 2)))


@given(seeds)
def test_a_warp_and_its_inverse_cancel(seed):
    rng = np.random.default_rng(seed)
    warp, points = random_warp(rng), rng.uniform(-100, 900, (50, 2))
    assert warp.inverse(warp(points)) == pytest.approx(points, abs=0.01)


@given(seeds)
def test_a_cropped_warp_is_the_same_within_its_box(seed):
    rng = np.random.default_rng(seed)
    warp, box = random_warp(rng), Box.of((150, 90), *rng.integers(-100, 800, 2).tolist())
    assert warp.cropped(box)(box.lattice(7, 7)) == pytest.approx(warp(box.lattice(7, 7)))


@given(seeds)
def test_a_rigid_fit_finds_any_turn(seed):
    rng = np.random.default_rng(seed)
    affine, points = random_warp(rng).affine, rng.normal(0, 100, (5, 2))
    assert fit_rigid(points, apply_affine(affine, points)) == pytest.approx(affine)


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 33))
def test_blocks_cover_each_pixel_once(rows, columns, side):
    covered = np.zeros((rows, columns))
    for block in Box.of(covered.shape).blocks(side):
        covered[block.slices] += 1
    assert (covered == 1).all()


def test_a_pixel_map_is_exact_far_from_the_origin():
    box = Box.of((37, 50), 1_000_003, -77)
    positions, source = pixel_map(lambda points: points + np.array([0.25, -3.5]), box)
    assert positions + source.origin == pytest.approx(
        box.lattice(37, 50) + np.array([0.25, -3.5]), abs=1e-3
    )


@pytest.mark.parametrize("step", [90, 100])
def test_sides_are_neighbours_and_corners_are_not(step):
    boxes = [Box.of((100, 100), row * step, column * step) for row in (0, 1) for column in (0, 1)]
    assert neighbouring_pairs(boxes) == [(0, 1), (0, 2), (1, 3), (2, 3)]


def test_shifting_fills_with_zeros():
    assert shifted(np.array([[1, 2], [3, 4]]), 1, -1).tolist() == [[0, 0], [2, 0]]
