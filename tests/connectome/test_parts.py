"""Synapses and connections, worked out a part at a time, are those of the whole stack."""

import pandas as pd
import pytest

from smartem_lib.connectome import synapses
from smartem_lib.connectome.connections import publish_connectome
from smartem_lib.core.workers import Workers
from smartem_lib.nets.model_file import starter_path
from smartem_lib.project.folder import Project
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.tables import load_table, write_parts, write_table
from smartem_lib.store.volume import Volume

TABLES = ("synapses", "partners", "connections")


def connectome_of(results):
    publish_connectome(results, 1)
    return [load_table(results.table(name)) for name in TABLES]


def test_sites_found_block_by_block_are_those_of_the_whole_stack(finished_copy, monkeypatch):
    results, planes = Project.open(finished_copy).outputs, range(4)
    fused, supervoxels = (Volume(results.volume(name)) for name in ("fused", "supervoxels"))
    zones = Volume(results.volume("zones"))
    for z in planes:
        # A bar across two blocks, so that one synapse is unfinished after the first.
        scores = zones.read(z, zones.box())
        scores[120:130, 200:300] = 255
        for box in zones.blocks():
            zones.write(z, box, scores[box.intersect(zones.box()).slices])
    network = SlabNetwork(starter_path("partners"), "partners", [fused], planes)
    finder = synapses.SynapseFinder(zones, 0.5, 0, (network, supervoxels))
    (whole,) = finder.find(results, planes, Workers())[1]
    monkeypatch.setattr(synapses, "_BLOCKS_AT_ONCE", 1)
    parts = list(finder.find(results, planes, Workers())[1])

    assert sum(len(part) > 0 for part in parts) > 1
    assert sum(part.synapse.nunique() for part in parts) == whole.synapse.nunique()
    pd.testing.assert_frame_equal(
        *(
            sites.sort_values(["synapse", "id"], ignore_index=True)
            for sites in (pd.concat(parts), whole)
        )
    )


@pytest.mark.parametrize("rows", [1, 7])
def test_the_connectome_is_the_same_wherever_the_stored_sites_are_cut(finished_copy, rows):
    results = Project.open(finished_copy).outputs
    sites = load_table(results.graph("sites"))
    write_table(results.graph("sites"), sites)
    whole = connectome_of(results)
    assert len(whole[-1]) > 0

    write_parts(results.graph("sites"), (sites[n : n + rows] for n in range(0, len(sites), rows)))
    for ours, expected in zip(connectome_of(results), whole, strict=True):
        pd.testing.assert_frame_equal(ours, expected)


def test_synapses_with_no_supervoxel_beside_them_are_listed_without_neurons(finished_copy):
    results = Project.open(finished_copy).outputs
    write_parts(results.graph("sites"), [load_table(results.graph("sites"))[:0]])
    listed, partners, connections = connectome_of(results)
    assert listed.synapse.tolist() == load_table(results.graph("synapses")).synapse.tolist()
    assert set(listed.pre) == set(listed.post) == {0}
    assert len(partners) == len(connections) == 0
