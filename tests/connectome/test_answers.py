"""From the tables to an answer: kinds, counts, places, and one row for each synapse."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import ROOT, table_of
from smartem_lib import SmartEMError, open_project
from smartem_lib.connectome.connections import is_plausible
from smartem_lib.connectome.repeats import one_for_each_contact
from smartem_lib.readers.points import read_points
from smartem_lib.train.points import zones_at_points


def finds(*rows):
    """Each is z, x, pre, post and voxels. 1,000 voxels are a disc with a radius of 83 nm."""
    table = pd.DataFrame(rows, columns=["z", "x", "pre", "post", "voxels"])
    table = table.assign(synapse=table.index + 1, y=0.0, score=0.9, contact_nm2=100.0, edited="")
    return table.astype({"z": float, "x": float}), table[["synapse", "pre", "post"]]


def test_finds_on_one_contact_are_one_synapse():
    found = finds(
        (0, 0, 1, 2, 1000), (8, 0, 1, 2, 3000), (30, 0, 1, 2, 1000), (4, 9, 1, 3, 1000),
        (60, 0, 0, 0, 1000), (61, 0, 0, 0, 1000),
    )  # fmt: skip
    table, partners = one_for_each_contact(*found, (), (30, 6))
    assert table.synapse.tolist() == partners.synapse.tolist() == [2, 3, 4, 5, 6]
    assert table.loc[0, ["z", "voxels", "contact_nm2"]].tolist() == [6, 4000, 200]


def test_an_edit_of_one_find_holds_for_its_whole_synapse():
    found = finds((0, 0, 2, 1, 1000), (8, 0, 1, 2, 3000))
    assert one_for_each_contact(*found, (), (30, 6))[0].pre.tolist() == [1]
    turned = found[0].assign(edited=["turned", ""])
    assert one_for_each_contact(turned, found[1], (), (30, 6))[0].pre.tolist() == [2]
    assert not any(map(len, one_for_each_contact(*found, [1], (30, 6))))


def test_a_synapse_needs_an_axon_and_no_glia():
    kinds = ["axon", "dendrite", "dendrite", "glia", "unknown"]
    neurons = pd.DataFrame({"neuron": range(1, 6), "kind": kinds})
    pairs = [(1, 2), (2, 1), (5, 2), (0, 0), (2, 2), (2, 3), (1, 4)]
    synapses = pd.DataFrame(pairs, range(7, 14), ["pre", "post"]).assign(
        direction_certainty=0.6, edited=""
    )
    assert is_plausible(synapses, neurons).tolist() == [True] * 5 + [False] * 2
    assert is_plausible(synapses.assign(direction_certainty=1), neurons).sum() == 6
    assert is_plausible(synapses, neurons[["neuron"]]).all()


def test_the_tables_have_kinds_counts_and_nanometres(finished):
    neurons = table_of(finished, "neurons").set_index("neuron")
    synapses = table_of(finished, "synapses").query("pre > 0")
    assert neurons.inputs.sum() == neurons.outputs.sum() == len(synapses) > 0
    assert (neurons.outputs[synapses.pre] > 0).all() and (neurons.inputs[synapses.post] > 0).all()
    assert (neurons.kind[synapses.pre] == "axon").mean() > 0.7
    assert (neurons.kind[synapses.post] == "dendrite").mean() > 0.7
    assert neurons.kind[1] == "dendrite" and neurons.leaves_volume[1]
    assert (neurons.z_nm == 30 * neurons.z + 15).all() and (neurons.x_nm == 6 * neurons.x + 3).all()
    assert np.allclose(synapses.post_y_nm, 6 * synapses.post_y + 3)
    summary = json.loads((finished.results / "summary.json").read_text())
    assert summary["synapses_per_um3"] == pytest.approx(len(synapses) / neurons.volume_um3.sum())
    assert summary["on_spine_share"] == pytest.approx(synapses.on_spine.mean())
    meshed = {int(path.stem) for path in (finished.results / "meshes").glob("*.ply")}
    assert neurons.is_fragment.any() and meshed <= set(neurons.index[~neurons.is_fragment])


def test_a_neuron_reaches_navis_with_its_synapses(finished):
    project = open_project(finished.root)
    synapse = table_of(finished, "synapses").query("pre > 0").iloc[0]
    sender, receiver = project.neuron(synapse.pre), project.neuron(synapse.post)
    assert receiver.id == synapse.post
    assert receiver.kind == table_of(finished, "neurons").set_index("neuron").kind[synapse.post]
    assert synapse.synapse in sender.presynapses.connector_id.tolist()
    site = receiver.postsynapses.set_index("connector_id").loc[synapse.synapse]
    assert (site.partner, site.x) == (synapse.pre, pytest.approx(synapse.post_x_nm))
    node = receiver.nodes.set_index("node_id").loc[site.node_id]
    assert np.hypot(node.x - site.x, node.y - site.y) < 500
    with pytest.raises(SmartEMError, match="no neuron 99999"):
        project.neuron(99999)
    with pytest.raises(SmartEMError, match="Fragments get no skeleton"):
        project.neuron(table_of(finished, "neurons").query("is_fragment").neuron.iloc[0])


def test_the_manuals_analyses_run(finished, monkeypatch):
    monkeypatch.chdir(finished.root)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/analysing.md").read_text(), re.S)
    exec("\n".join(blocks), names := {})
    summary = json.loads((finished.results / "summary.json").read_text())
    assert names["density"] == pytest.approx(summary["synapses_per_um3"])
    assert names["spine_share"] == pytest.approx(summary["on_spine_share"])
    assert names["pairs"].sum() == len(table_of(finished, "connections"))


def test_a_click_becomes_the_zone_beside_it_however_faint():
    chances = np.zeros((5, 100, 100), np.float32)
    chances[1:4, 20:24, 10:30], chances[2, 60:64, 10:30] = 0.1, 0.9
    zones = zones_at_points(chances, np.array([[2, 27, 20], [2, 80, 80]]), (40, 10))
    assert np.array_equal(zones[:, :50], chances[:, :50] > 0)
    assert not zones[:, 50:70].any()
    assert zones[2, 80, 76:85].all() and zones[:, 70:].sum() < 60


@pytest.mark.parametrize(
    "text", ["x,y,z\n30,20,1\n", "\ufeffnote;Z;Y;X\r\nbig;1;20,0;30\r\n", "z\ty\tx\n\n1\t20\t30"]
)
def test_points_read_the_same_however_they_are_saved(tmp_path, text):
    (path := tmp_path / "points.csv").write_text(text)
    assert read_points(path, (3, 50, 50)).tolist() == [[1, 20, 30]]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("x,y,z\n1,1,1\n600,1,1\n", "line 3: x is 600, but the images end at 49"),
        ("x,y,z\n", "has no points"),
        ("x_nm,y_nm,z_nm\n1,1,1\n", "in voxels"),
        ("x,y,z,x\n1,1,1,2\n", "column x twice"),
    ],
)
def test_points_that_cannot_be_placed_are_refused(tmp_path, text, problem):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(SmartEMError, match=problem):
        read_points(path, (3, 50, 50))
