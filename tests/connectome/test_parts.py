"""Synapses and connections, worked out a part at a time, are those of the whole stack."""

import shutil

import pandas as pd
import pytest

from benchmarks.common import graph_table, table_of
from smartem_lib.connectome import synapses
from smartem_lib.connectome.amendments import Amendments
from smartem_lib.connectome.connections import connectome_of, synapses_with_partners
from smartem_lib.core.workers import Workers
from smartem_lib.nets.model_file import starter_path
from smartem_lib.project.folder import Project
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import write_parts, write_table
from smartem_lib.store.volume import Volume


def connectome_with(project, sites, edits=()):
    graph = project.results / "graph"
    assignment = Assignment(graph / "assignment.parquet")
    amended = Amendments.of(
        graph_table(project, "synapses"), edits, Volume(project.volume_path("supervoxels"))
    )
    found = synapses_with_partners(amended, sites, assignment.of)
    return connectome_of(*found, table_of(project, "neurons"), 1)


def test_sites_found_block_by_block_are_those_of_the_whole_stack(finished_copy, monkeypatch):
    project, planes = Project.open(finished_copy), range(4)
    fused, supervoxels = (Volume(project.volume_path(name)) for name in ("fused", "supervoxels"))
    shutil.rmtree(project.volume_path("zones") / "inventory")
    zones = Volume(project.volume_path("zones"))
    for z in planes:
        # A bar across two blocks, so that one synapse is unfinished after the first.
        scores = zones.read(z, zones.box())
        scores[120:130, 200:300] = 255
        for box in zones.blocks():
            zones.write(z, box, scores[box.intersect(zones.box()).slices])
    network = SlabNetwork(starter_path("partners"), "partners", [fused], planes)
    finder = synapses.SynapseFinder(zones, 0.5, 0, (network, supervoxels))
    workers = Workers()
    (whole,) = finder.find(planes, workers)[1]
    monkeypatch.setattr(synapses, "_BLOCKS_AT_ONCE", 1)
    parts = list(finder.find(planes, workers)[1])

    assert sum(len(part) > 0 for part in parts) > 1
    assert sum(part.synapse.nunique() for part in parts) == whole.synapse.nunique()
    pd.testing.assert_frame_equal(
        *(
            sites.sort_values(["synapse", "id", "other"], ignore_index=True)
            for sites in (pd.concat(parts), whole)
        )
    )


@pytest.mark.parametrize("rows", [1, 7])
def test_the_connectome_is_the_same_wherever_the_stored_sites_are_cut(finished, tmp_path, rows):
    sites, path = graph_table(finished, "sites"), tmp_path / "sites.parquet"
    write_table(path, sites)
    whole = connectome_with(finished, path)
    assert len(whole.connections) > 0

    write_parts(path, (sites[n : n + rows] for n in range(0, len(sites), rows)))
    for ours, expected in zip(connectome_with(finished, path), whole, strict=True):
        pd.testing.assert_frame_equal(ours, expected)


def test_synapses_with_no_supervoxel_beside_them_are_listed_without_neurons(finished, tmp_path):
    write_table(tmp_path / "sites.parquet", graph_table(finished, "sites")[:0])
    tables = connectome_with(finished, tmp_path / "sites.parquet")
    assert tables.synapses.synapse.tolist() == graph_table(finished, "synapses").synapse.tolist()
    assert set(tables.synapses.pre) == set(tables.synapses.post) == {0}
    assert set(tables.synapses.reason) == {"no neuron lies beside it"}
    assert len(tables.partners) == len(tables.connections) == 0
