import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.graph import SPACING_PX, join, vi_to_whole_bits, write_graph
from smartem_lib.core.workers import Workers
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.graph import cluster
from smartem_lib.segment.mutual import NumberedEdges, join_mutual_best


@given(st.integers(0, 9999), st.floats(0, 0.5))
def test_a_part_makes_only_joins_that_the_whole_graph_makes(seed, foreign_share):
    rng = np.random.default_rng(seed)
    pairs = np.argwhere(np.triu(rng.random((40, 40)) < 0.12, 1))
    score, weight = rng.uniform(-0.6, 0.6, len(pairs)), rng.lognormal(0, 1, len(pairs))
    whole, is_foreign = cluster(40, pairs, score, weight), rng.random(40) < foreign_share
    known = NumberedEdges(*pairs.T, score * weight, weight).where(~is_foreign[pairs].all(axis=1))
    lowest = join_mutual_best(known, is_foreign)
    assert np.array_equal(whole[lowest], whole)
    assert np.array_equal(lowest[is_foreign], np.flatnonzero(is_foreign))
    assert is_foreign.any() or len(set(lowest)) <= len(set(whole)) + 3


@pytest.mark.parametrize(
    ("side_nodes", "sections", "threshold"), [(7, 4, 0.35), (5, 32, 0.1), (30, 2, 0.6)]
)
def test_chunks_give_the_neurons_of_the_whole_graph(tmp_path, side_nodes, sections, threshold):
    write_graph(tmp_path, 14, 11, Workers(), side_nodes * SPACING_PX, sections=sections)
    assert len(ChunkedGraph.load(tmp_path / "chunks").chunks) >= 6
    neurons = join(tmp_path, Workers(), threshold)
    assert 10 < len(neurons) < neurons.supervoxels.sum() / 2
    assert vi_to_whole_bits(tmp_path, threshold) == pytest.approx(0, abs=1e-9)
    assert neurons.neuron.tolist() == list(range(1, len(neurons) + 1))
