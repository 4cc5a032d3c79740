import cc3d
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.common import graph_table, table_of, truth_of
from smartem_lib.config.analysis import Synapses
from smartem_lib.connectome.components import join_blocks, label_block
from smartem_lib.connectome.connections import (
    NO_CONTACT,
    NO_NEURON,
    ONE_NEURON,
    assign_partners,
    connections_of,
    why_empty,
)
from smartem_lib.connectome.synapses import SynapseFinder
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.metrics.matching import match_centroids
from smartem_lib.metrics.neurons import expected_run_length_nm
from smartem_lib.nets.model_file import starter_path
from smartem_lib.segment.agglomerate import Graph, join_by_axes
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.volume import Volume
from smartem_lib.train.targets import affinity_targets, shape_descriptors


def graph_of(z, *edges):
    """Edges are (a, b, score)."""
    z, (a, b, score) = np.array(z), np.array(edges).T
    pairs = np.column_stack([a, b]).astype(int)
    return Graph(z, pairs, np.diff(z[pairs])[:, 0], score, np.full(len(pairs), 10.0))


def groups(clusters):
    return sorted(np.flatnonzero(clusters == label).tolist() for label in np.unique(clusters))


def two_fibres(*further):
    """Nodes 0 to 4 and 5 to 9 run side by side through five sections."""
    along = [(n, n + 1, 0.9) for n in (0, 1, 2, 3, 5, 6, 7, 8)]
    return [*along, *((n, n + 5, 0.05) for n in range(5)), *further]


@pytest.mark.parametrize("method", [Graph.cluster, join_by_axes])
def test_membranes_outvote_a_stray_link(method):
    graph = graph_of([0, 1, 2, 3, 4] * 2, *two_fibres((1, 7, 0.6)))
    assert groups(method(graph, 0.35)) == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]


def test_an_orphan_joins_its_best_link_and_links_no_two_neurons():
    graph = graph_of([0, 1, 2, 3, 4] * 2 + [5], *two_fibres((4, 10, 0.31), (9, 10, 0.33)))
    assert groups(join_by_axes(graph, 0.35)) == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9, 10]]


def test_only_loose_ends_link_across_a_damaged_section():
    z = [0, 1, 2, 4, 5, 6, 3, 4, 5]
    edges = [(0, 1, 0.9), (1, 2, 0.9), (2, 3, 0.8), (3, 4, 0.9), (4, 5, 0.9)]
    graph = graph_of(z, *edges, (6, 7, 0.9), (7, 8, 0.9), (1, 6, 0.9))
    assert groups(join_by_axes(graph, 0.35)) == [[0, 1, 2, 3, 4, 5], [6, 7, 8]]


def test_affinities_and_shapes_have_their_known_values():
    labels = np.ones((5, 64, 64), np.float32)
    labels[:, :, 32:], labels[1, :, 28:] = 2, 2
    across, further, down, right = affinity_targets(labels[:3])
    assert np.flatnonzero(across[0] == 0).tolist() == [28, 29, 30, 31]
    assert further.all() and down.all()
    assert np.flatnonzero(right[0] == 0).tolist() == [31, 32]
    shapes = shape_descriptors(labels)[:, 16]
    assert shapes[:4, 0] == pytest.approx([1, 0.5, 0.5, 0.5], abs=1e-5)
    # Beside the border, half of the window is the neuron, and its centre lies away from it.
    assert shapes[0, 15] == pytest.approx(0.55, abs=0.05)
    assert shapes[3, 15] < 0.3 < 0.7 < shapes[3, 16]


def test_affinities_are_the_same_in_any_blocks(finished):
    volumes = [Volume(finished.volume_path(name)) for name in ("fused", "borders")]
    network = SlabNetwork(starter_path("affinities"), "affinities", volumes, range(4))
    whole = network(2, volumes[0].box(), 4)
    for box in (Box(3, 201, 130, 333), Box(257, 0, 258, 100)):
        assert np.abs(network(2, box, 4) - whole[:, *box.slices].astype(int)).mean() < 1


def test_affinities_from_the_pyramid_are_those_from_volumes_without_one(finished, tmp_path):
    volumes, flat = [Volume(finished.volume_path(name)) for name in ("fused", "borders")], []
    for volume in volumes:
        flat.append(Volume.create(tmp_path / volume.name, volume.shape, "uint8", (30, 6), 512))
        for z in range(4):
            flat[-1].write_plane(z, volume.read(z))
    assert [own[0].level_up_to(2, 1) for own in (volumes, flat)] == [1, 0]
    ours, theirs = (
        SlabNetwork(starter_path("affinities"), "affinities", own, range(4))(2, own[0].box(), 4)
        for own in (volumes, flat)
    )
    assert ours.std() > 50
    assert np.abs(ours.astype(int) - theirs).mean() < 5


@given(st.integers(0, 999), st.integers(1, 6))
def test_components_across_blocks_are_those_of_the_whole(seed, side):
    mask = np.random.default_rng(seed).random((5, 7, 8)) < 0.14
    padded = np.pad(mask, (0, side + 1))
    origins = np.argwhere(mask[::side, ::side, ::side] | True) * side
    found = [
        label_block(padded[*(slice(at, at + side + 1) for at in origin)], origin)
        for origin in origins
    ]
    joined = np.zeros(padded.shape, int)
    tables = join_blocks([pieces for _, pieces in found])
    for origin, (labels, _), table in zip(origins, found, tables, strict=True):
        joined[*(slice(at, at + side) for at in origin)] = table[labels]
    assert groups(joined[padded]) == groups(cc3d.connected_components(mask, connectivity=26)[mask])


def test_a_synapse_spans_blocks_and_a_missing_section_and_has_a_least_size(tmp_path):
    scores = np.zeros((12, 512, 512), np.uint8)
    scores[6:11, 250:262, 250:262] = 255
    scores[8] = 0
    scores[1, 100:110, 100:110] = 255
    scores[2, 300:330, 300:330] = 204
    # These touch at one corner only, across two blocks that are empty.
    scores[0, 241:256, 256:271] = scores[0, 256:271, 241:256] = 230
    zones = Volume.create(tmp_path / "zones", scores.shape, "uint8", (30, 4), 256)
    for z, plane in enumerate(scores):
        for box in zones.blocks():
            zones.write(z, box, plane[box.slices])
    planes = [z for z in range(12) if z != 8]
    found, _ = SynapseFinder(zones, 0.8, Synapses().min_volume_nm3).find(planes, Workers())
    assert found[["synapse", "z", "y", "x", "voxels"]].to_numpy().tolist() == [
        [1, 0, 255.5, 255.5, 450],
        [2, 8, 255.5, 255.5, 576],
    ]


@pytest.mark.parametrize(
    ("section_nm", "depth", "found_z"), [(30, 12, [7.5]), (50, 12, [0, 7.5]), (30, 1, [0])]
)
def test_a_synapse_lasts_over_thin_sections(tmp_path, section_nm, depth, found_z):
    scores = np.zeros((12, 256, 256), np.uint8)
    scores[0, :30, :30] = scores[7:9, :30, :30] = 255
    zones = Volume.create(tmp_path / "zones", scores.shape, "uint8", (section_nm, 4), 256)
    for z, plane in enumerate(scores):
        zones.write(z, zones.box(), plane)
    finder = SynapseFinder(zones, 0.8, 0, min_depth_nm=45)
    assert finder.find(range(depth), Workers())[0].z.tolist() == found_z


def test_partners_are_the_neurons_that_touch_across_the_cleft():
    def site(synapse, neuron, pre=0, post=0, other=None, contact_nm2=0):
        sums = {f"{s}_{a}": 7 * n for s, n in (("pre", pre), ("post", post)) for a in "zyx"}
        ends = {"neuron": neuron, "other_neuron": other or neuron, "contact_nm2": contact_nm2}
        return {"synapse": synapse, "pre": pre, "post": post, **ends, **sums}

    def cleft(synapse, first, second, contact_nm2=9000):
        return site(synapse, first, other=second, contact_nm2=contact_nm2)

    # Neuron 2 has the most signs of both sides, and neuron 3 does not touch the others.
    sites = [site(1, 1, 4000), site(1, 2, 5000, 9000), site(1, 3, 0, 20_000), cleft(1, 1, 2)]
    sites += [site(2, 1, 9000), site(2, 2, 0, 9000), cleft(2, 2, 1)]
    # No signs at all, but neuron 3 touches both of the others.
    sites += [site(3, 1), site(3, 2), site(3, 3), cleft(3, 3, 1, 8000), cleft(3, 2, 3, 6000)]
    sites += [site(4, 1, 9000, 9000), site(4, 2), cleft(4, 1, 1), site(5, 1), site(5, 2)]
    synapses = pd.DataFrame({"synapse": range(1, 7), "z": 0.0, "y": 0.0, "x": 0.0, "voxels": 5})
    table, partners = assign_partners(synapses, pd.DataFrame(sites))
    assert table[["pre", "post"]].values.tolist() == [
        [1, 2],
        [1, 2],
        [3, 1],
        [1, 1],
        [0, 0],
        [0, 0],
    ]
    assert table.reason.tolist() == ["", "", "", ONE_NEURON, NO_CONTACT, NO_NEURON]
    assert table.contact_nm2[:3].tolist() == [9000, 9000, 14_000]
    assert table.pre_x.tolist() == [7, 7, 0, 7, 0, 0]
    assert table.direction_certainty[1] > 0.9 > 0.6 > table.direction_certainty[2]
    assert partners.query("synapse == 3").post.tolist() == [1, 2]
    assert connections_of(table, 2).to_numpy().tolist() == [[1, 2, 2, 10]]
    assert why_empty(table, 0, 2) is None
    assert "min_per_connection to 1" in why_empty(table, 0, 3)
    assert "none of the 3" in why_empty(table[4:], 1, 3)
    assert "no synapse was found" in why_empty(table[:0], 0, 3)
    without_contacts = pd.DataFrame(sites).drop(columns=["other_neuron", "contact_nm2"])
    assert assign_partners(synapses, without_contacts)[0].post[:2].tolist() == [3, 2]


def test_the_phantoms_synapses_point_from_axon_to_dendrite(finished):
    truth = graph_table(finished, "truth").merge(graph_table(finished, "assignment"))
    label_of = truth.sort_values("pixels").groupby("neuron").label.last()
    synapses = table_of(finished, "synapses")
    found = set(zip(label_of[synapses.pre], label_of[synapses.post], strict=True))
    tissue = [truth_of(finished).specimen.tissue(z, Box(-260, -260, 260, 260)) for z in range(4)]
    true = {
        pair
        for t in tissue
        for pair in zip(t.presynaptic.ravel(), t.postsynaptic.ravel(), strict=True)
    }
    assert found and found <= true


def test_centroids_match_one_to_one():
    true = np.array([[0, 0, 0], [0, 0, 180], [0, 900, 0]])
    found = np.array([[0, 0, 80], [0, 0, -100], [0, 0, 10], [500, 0, 0]])
    scores = match_centroids(found, true, 110)
    assert (scores["precision"], scores["recall"]) == (2 / 4, 2 / 3)


def test_expected_run_length_counts_splits_and_voids_merges():
    nodes = pd.DataFrame({"skeleton": [1] * 5 + [2] * 2, "node": range(7), "y": 0, "z": 0})
    nodes = nodes.assign(parent=[-1, 0, 1, 2, 3, -1, 5], x=[0, 10, 20, 30, 40, 0, 10])

    def run_length(*neurons):
        return expected_run_length_nm(nodes.assign(neuron=neurons))

    assert run_length(1, 1, 1, 1, 1, 2, 2) == (40**2 + 10**2) / 50
    assert run_length(1, 1, 1, 3, 3, 2, 2) == (20**2 + 10**2 + 10**2) / 50
    assert run_length(1, 1, 1, 2, 2, 2, 2) == 20**2 / 50
