import pandas as pd
import pytest

from smartem_lib.core.workers import Workers
from smartem_lib.segment.chunked_graph import ChunkedGraph, chunk_graph
from smartem_lib.segment.fragments import attach_fragments
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import write_table

LEFT, RIGHT, SPECK = 1, 2, 3


def supervoxel(z, number):
    return z * 2**32 + number


@pytest.mark.parametrize(
    ("to_left", "to_right", "joined"),
    [(0.35, 0.05, LEFT), (0.05, 0.35, RIGHT), (0.35, 0.3, SPECK), (0.1, 0.0, SPECK)],
)
def test_a_fragment_joins_only_a_clearly_best_neighbour(tmp_path, to_left, to_right, joined):
    """Two neurons run through three sections, and a speck lies between them in the middle one."""
    places = sorted([(1, SPECK), *((z, number) for z in range(3) for number in (LEFT, RIGHT))])
    nodes = pd.DataFrame(
        {"id": supervoxel(z, number), "neuron": number, "pixels": 1000 // number, "y": 0, "x": 0}
        for z, number in places
    ).astype({"id": "uint64", "neuron": "uint64"})
    speck = supervoxel(1, SPECK)
    edges = pd.DataFrame(
        {
            "a": [supervoxel(0, LEFT), speck],
            "b": [speck, supervoxel(2, RIGHT)],
            "score": [to_left, to_right],
        }
    ).assign(step=1, pixels=100, weight=10.0)
    for name, table in (("nodes", nodes), ("edges", edges), ("clusters", nodes[["id", "neuron"]])):
        write_table(tmp_path / f"{name}.parquet", table)
    edges_path, clusters = tmp_path / "edges.parquet", tmp_path / "clusters.parquet"
    chunk_graph(tmp_path / "nodes.parquet", edges_path, range(3), 6, tmp_path / "chunks", Workers())
    attach_fragments(ChunkedGraph.load(tmp_path / "chunks"), edges_path, clusters, 0.4, Workers())
    expected = nodes.neuron.replace({SPECK: joined})
    assert Assignment(clusters).of(nodes.id).tolist() == expected.tolist()
