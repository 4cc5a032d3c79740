import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import adapted_rand_error as oracle_rand_error
from skimage.metrics import variation_of_information as oracle_vi

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.geometry import Box
from smartem_lib.core.kinds import TISSUES
from smartem_lib.metrics.error_maps import error_density
from smartem_lib.metrics.neurons import adapted_rand_error
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.segment.region_graph import measure_block
from smartem_lib.segment.tally import add_up
from smartem_lib.segment.watershed import segment
from smartem_lib.store.volume import Volume


@given(st.integers(0, 999))
def test_metrics_agree_with_scikit_image(seed):
    truth, test = np.random.default_rng(seed).integers(0, 5, (2, 12, 9)).repeat(3, 2)
    overlaps = count_overlaps(truth, test)
    expected = oracle_vi(truth[truth > 0], test[truth > 0]) * math.log(2)
    assert vi_of(overlaps) == pytest.approx(tuple(expected))
    assert adapted_rand_error(overlaps) == pytest.approx(oracle_rand_error(truth, test)[0])


def test_scoring_leaves_out_two_pixels_at_each_edge_and_parts_profiles():
    labels = np.repeat([[5] * 6 + [9] * 6 + [5] * 6], 4, 0)
    assert scored_profiles(labels)[0].tolist() == [1] * 4 + [0] * 4 + [2] * 2 + [0] * 4 + [3] * 4


def test_a_small_gap_does_not_merge_and_a_faint_line_does_not_split():
    border = np.zeros((120, 180), np.float32)
    border[:, 58:63], border[:, 118:123] = 0.95, 0.3
    border[50:56, 58:63] = 0.2
    labels = segment(border, Watershed())
    assert labels[60, 20] != labels[60, 90] == labels[60, 160]
    assert np.unique(segment(np.ones((9, 9), np.float32), Watershed())).tolist() == [1]


def test_only_borders_that_change_topology_are_errors():
    reference = np.repeat([[1] * 60 + [2] * 60 + [3] * 60], 100, 0).astype(np.uint32)
    moved_and_merged = np.repeat([[1] * 65 + [2] * 115], 100, 0).astype(np.uint32)
    density = error_density(reference, moved_and_merged)
    assert np.flatnonzero(density.any(axis=0)).tolist() == [119]
    assert density.sum() == pytest.approx(11_100 * math.log(2), rel=0.01)


def test_the_region_graph_is_the_same_in_any_blocks(finished):
    volumes = {
        name: Volume(finished.volume_path(name)) for name in ("supervoxels", "borders", "depth")
    }
    frame = volumes["supervoxels"].box()

    def tissues(z, box):
        return [volumes["depth"].read(z, box)] * len(TISSUES)

    whole, *parts = (
        measure_block(volumes, None, tissues, 2, range(4), box)
        for box in (frame, *frame.blocks(frame.right // 2 - 1))
    )
    assert 0 < (whole["nodes"].edge > 0).mean() < 0.6
    for name, keys in (
        ("nodes", ["id"]),
        ("contacts", ["a", "b"]),
        ("overlaps", ["a", "b", "step"]),
    ):
        assert len(whole[name]) > 20
        assert add_up([part[name] for part in parts], keys).equals(add_up([whole[name]], keys))


def test_supervoxels_show_no_tile_or_block_seams(finished):
    """A seam would be a line of label changes where there is no border."""
    supervoxels, borders = (
        Volume(finished.volume_path(name)) for name in ("supervoxels", "borders")
    )
    inner = Box.of(supervoxels.box().shape).grow(-60)
    for z in range(4):
        labels, border = supervoxels.read(z, inner), borders.read(z, inner)
        unfounded = ((labels[1:, 1:] != labels[:-1, 1:]) | (labels[1:, 1:] != labels[1:, :-1])) & (
            border[1:, 1:] < 25
        )
        assert labels.all()
        assert unfounded.sum() < 40
