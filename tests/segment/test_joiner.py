"""The joiner: its geometry, its rounds, its chunks, and what it makes of cell bodies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.common import graph_table
from smartem_lib import agglomerate_segments
from smartem_lib.config.analysis import Watershed
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.kinds import TISSUES, kinds_of
from smartem_lib.core.workers import Workers
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.nets.trees import predict_trees
from smartem_lib.segment.candidates import candidates_of
from smartem_lib.segment.chunked_graph import CHUNK_NM, ChunkedGraph, chunk_graph
from smartem_lib.segment.clusters import apply_joins, clusters_at
from smartem_lib.segment.joiner import judge_pairs
from smartem_lib.segment.joins import joins_of, score_joins
from smartem_lib.segment.objects import Objects, Supervoxels
from smartem_lib.segment.watershed import supervoxels
from smartem_lib.simulate.bodies import BodyPart, with_bodies
from smartem_lib.simulate.noise import add_noise
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import load_table

VOXEL_NM = (30, 6)


def supervoxels_at(places, edges, pixels=200, voxel_nm=VOXEL_NM):
    """Places are (z, y, x) in voxels, and edges (a, b, score)."""
    nodes = pd.DataFrame(places, columns=["z", "y", "x"]).rename_axis("id").reset_index()
    nodes = nodes.assign(pixels=pixels, at_edge=False, **dict.fromkeys(TISSUES, 0.1))
    edges = pd.DataFrame(edges, columns=["a", "b", "score"]).astype({"a": int, "b": int})
    step = np.abs(nodes.z[edges.a].to_numpy() - nodes.z[edges.b].to_numpy())
    return Supervoxels.of(nodes, edges.assign(step=step, pixels=50, weight=7.0), voxel_nm)


def test_a_fibre_has_its_known_length_and_axis():
    fibre = supervoxels_at([(z, 40, 40) for z in range(20)], [])
    shapes = Objects(fibre, np.zeros(20, int)).shapes
    assert shapes.volume_nm3 == pytest.approx([20 * 200 * 30 * 36])
    radius_nm = np.sqrt(200 * 36 / np.pi)
    assert shapes.widths_nm[0] == pytest.approx([radius_nm / 2] * 2 + [600 / np.sqrt(12)])
    assert np.abs(shapes.long_axis[0]) == pytest.approx([1, 0, 0])


def test_ends_that_point_at_each_other_across_lost_sections_are_a_candidate():
    planes = [*range(8), *range(11, 20)]
    places = [(z, 40, 40) for z in planes] + [(z, 40, 400) for z in range(20)]
    objects = Objects(supervoxels_at(places, []), np.repeat([0, 1, 2], [8, 9, 20]))
    candidates = candidates_of(objects, objects.gap_links())
    assert objects.of[candidates.ends].tolist() == [[0, 1]]
    assert candidates.features["200nm_facing"] == pytest.approx([1])


@given(st.integers(0, 9999), st.sampled_from([-1, 1]), st.sampled_from([-1, 1]))
def test_features_are_the_same_wherever_the_tissue_lies_and_however_it_is_turned(seed, up, left):
    rng = np.random.default_rng(seed)
    places = np.column_stack([rng.integers(0, 3, 30), rng.uniform(0, 90, (30, 2))])
    edges = [(a, b, rng.random()) for a, b in np.argwhere(np.triu(rng.random((30, 30)) < 0.2, 1))]
    of, pixels, found = np.arange(30) % 7, rng.permutation(900)[:30] + 20, []
    for own in (places, places[:, [0, 2, 1]] * [up, 1, left] + [900, 5e4, 7e4]):
        graph = supervoxels_at(own, edges, pixels)
        links = graph.links.where(np.not_equal(*of[graph.links.ends.T]))
        found.append(pd.DataFrame(candidates_of(Objects(graph, of), links).features))
    # A lone disc has no long axis.
    stable = [name for name in found[0] if not name.endswith(("lies_along", "parallel"))]
    assert np.isfinite(found[0].to_numpy(float)).all()
    pd.testing.assert_frame_equal(found[0][stable], found[1][stable], atol=1e-4)


def test_a_spine_joins_one_dendrite_however_low_the_threshold():
    places = [(0, 0, 0), (0, 0, 30), (0, 0, 60)]
    graph = supervoxels_at(places, [(0, 1, 0.3), (1, 2, 0.2)], pixels=[9000, 100, 8000])

    def by_mean(_, candidates):
        return np.exp(candidates.features["mean"])

    joins = judge_pairs(graph, np.arange(3), by_mean).rename(columns={"first": "a", "second": "b"})
    assert joins.probability.tolist() == pytest.approx([0.3, 0.2], abs=0.01)
    ids = np.arange(3)
    assert clusters_at(ids, ids, joins, 0.4).tolist() == [0, 1, 2]
    assert clusters_at(ids, ids, joins, 0.05).tolist() == [0, 0, 1]


def test_a_pair_is_judged_anew_once_its_objects_have_grown():
    places = [(0, 0, 0), (0, 0, 30), (0, 0, 60)]
    graph = supervoxels_at(places, [(0, 1, 0.5), (1, 2, 0.5)], pixels=[100, 200, 9000])

    def wants_a_whole_spine(objects, candidates):
        smaller, larger = objects.shapes.volume_nm3[objects.of[candidates.ends.T]] / (30 * 36)
        return np.where((larger < 1000) | (smaller > 250), 0.99, 0.01)

    joins = judge_pairs(graph, np.arange(3), wants_a_whole_spine)
    assert joins[["first", "second"]].to_numpy().tolist() == [[0, 1], [1, 2]]


def test_chunks_give_the_joins_of_the_whole_graph(finished, tmp_path):
    folder, model = finished.results / "graph", starter_path("joiner")
    nodes, edges = (graph_table(finished, name) for name in ("supervoxels", "edges"))
    objects, ids = Assignment(folder / "objects.parquet"), nodes.id.to_numpy()
    tables = folder / "supervoxels.parquet", folder / "edges.parquet"
    chunk_graph(*tables, range(4), CHUNK_NM / 250, tmp_path / "chunks", Workers(), sections=2)
    graph = ChunkedGraph.load(tmp_path / "chunks")
    assert len(graph.chunks) >= 8
    score_joins(graph, objects, model, VOXEL_NM, tmp_path / "joins.parquet", Workers())
    apply_joins(graph, objects, tmp_path / "joins.parquet", 0.4, tmp_path / "clusters.parquet")
    whole = joins_of(nodes, edges, objects.of(ids), model, VOXEL_NM)
    expected = clusters_at(ids, objects.of(ids), whole, 0.4)
    assert len(set(expected)) < len(set(objects.of(ids)))
    for table in (tmp_path / "clusters.parquet", folder / "clusters.parquet"):
        found = Assignment(table).of(ids)
        assert len(set(zip(found, expected, strict=True))) == len(set(found)) == len(set(expected))
    assert load_table(tmp_path / "joins.parquet").probability.between(0, 1).all()


def test_only_supervoxels_at_the_volumes_faces_are_marked(finished):
    nodes = graph_table(finished, "supervoxels")
    assert nodes.at_edge[nodes.z.isin([0, 3])].all()
    inner = nodes[nodes.z.isin([1, 2])]
    offset = (inner[["y", "x"]] - inner[["y", "x"]].mean()).abs().max(axis=1)
    assert not inner.at_edge[offset < 80].any()
    assert inner.at_edge[offset > offset.quantile(0.95)].all()


def test_a_model_that_wants_an_unknown_feature_is_refused():
    with pytest.raises(SmartEMError, match="does not measure"):
        predict_trees(starter_path("joiner"), "joiner", {"mean": np.zeros(1)})


def test_kinds_follow_the_evidence():
    rows = [[0.9, 0, 0, 0, 0], [0.1, 0.3, 0.4, 0, 0], [0, 0, 0, 0.8, 0], [0, 0.6, 0, 0, 0.4]]
    rows += [[0, 0.6, 0, 0, 0.4], [0.4, 0.4, 0, 0, 0], [0, 0, 0, 0, 0]]
    kinds = kinds_of(pd.DataFrame(rows, columns=TISSUES), pd.Series([1, 1, 1, 50, 0.1, 1, 1]))
    assert " ".join(kinds) == "axon dendrite glia cell body dendrite unknown unknown"


@pytest.mark.parametrize(
    ("body", "least_share"),
    [(BodyPart.CYTOPLASM, 0.85), (BodyPart.MYELINATED_AXON, 0.75), (BodyPart.VESSEL, 0.6)],
)
def test_a_body_comes_out_as_one_object_apart_from_its_neighbours(body, least_share):
    """The phantom's neighbours take some of a thin sheath, and a vessel's wall stays in pieces."""
    rng, phantom = np.random.default_rng(11), Phantom(11, 30)
    images, ids, *_ = zip(*(phantom.tissue(z, Box.of((640, 640))) for z in range(6)), strict=True)
    labels = np.unique(ids, return_inverse=True)[1].astype(np.uint16)
    painted = with_bodies(np.array(images), labels, [body], rng)
    assert (painted.parts == BodyPart.NUCLEUS).any() == (body == BodyPart.CYTOPLASM)
    scans = np.array([add_noise(image.astype(np.float32), 300, rng) for image in painted.images])
    model = load_model(starter_path("borders"), "borders")
    segments = [supervoxels(predict_borders(model, s, None, 6)[0], Watershed()) for s in scans]
    neurons = agglomerate_segments(scans, np.array(segments), 6, membranes="dark")
    is_body = painted.parts > 0
    is_found = neurons == np.bincount(neurons[is_body]).argmax()
    assert is_found[is_body].mean() > least_share
    assert is_body[is_found].mean() > 0.9


@pytest.mark.parametrize("shape", [(1, 64, 64), (3, 64, 64)])
def test_a_stack_of_one_segment_is_one_neuron(shape):
    images = np.random.default_rng(0).normal(135, 5, shape)
    assert (agglomerate_segments(images, np.ones(shape, int), 6, membranes="dark") == 1).all()
